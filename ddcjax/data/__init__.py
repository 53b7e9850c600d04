"""Panels and file readers."""
