"""Extremes and frontiers over a box of fixed parameters."""
