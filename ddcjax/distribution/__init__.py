"""Sensitivity to the distribution of the shocks."""
