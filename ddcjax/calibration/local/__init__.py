"""Derivatives in the fixed parameters, at one point."""
