"""Transitions: estimates from data, and matrices with a declared structure."""

from ddcjax.dynamic.estimated import EstimatedTransitions, frequencies, increments
from ddcjax_kernels import Banded, Dense, Kronecker, LowRank, Sparse

__all__ = [
    "Banded",
    "Dense",
    "EstimatedTransitions",
    "Kronecker",
    "LowRank",
    "Sparse",
    "frequencies",
    "increments",
]
