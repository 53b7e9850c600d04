"""Compiling programs, and knowing when one may be reused."""
