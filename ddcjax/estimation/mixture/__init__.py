"""Unobserved types."""
