"""Sensitivity to fixed parameters."""
