"""The numerical back end of ddcjax: arrays in, arrays out, and no global setting changed."""

from ddcjax_kernels.api import (
    BellmanSolution,
    Values,
    bellman_step,
    hard_maximum,
    policy_value,
    solve_bellman,
    stationary_distribution,
)
from ddcjax_kernels.choice import Choice, logit
from ddcjax_kernels.operators import Banded, Dense, Kronecker, LowRank, Sparse, Terminal
from ddcjax_kernels.structure import as_operator

__all__ = [
    "Banded",
    "BellmanSolution",
    "Choice",
    "Dense",
    "Kronecker",
    "LowRank",
    "Sparse",
    "Terminal",
    "Values",
    "as_operator",
    "bellman_step",
    "hard_maximum",
    "logit",
    "policy_value",
    "solve_bellman",
    "stationary_distribution",
]
