"""Structured matrices, their factorisations, and roots of equations."""
