"""Transitions: estimates from data, and matrices with a declared structure."""

from ddcjax.dynamic.transitions.estimated import EstimatedTransitions, frequencies, increments
from ddcjax.dynamic.transitions.recoding import align_choices, since_reset
from ddcjax_kernels import Banded, Dense, Kronecker, LowRank, Sparse

__all__ = [
    "Banded",
    "Dense",
    "EstimatedTransitions",
    "Kronecker",
    "LowRank",
    "Sparse",
    "align_choices",
    "frequencies",
    "increments",
    "since_reset",
]
