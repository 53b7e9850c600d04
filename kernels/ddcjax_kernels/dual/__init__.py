"""Sums over draws for the dual of a divergence bound."""
