"""The numerical back end of ddcjax: arrays in, arrays out, and no global setting changed."""

from ddcjax_kernels.api import (
    BellmanSolution,
    bellman_step,
    policy_value,
    solve_bellman,
    stationary_distribution,
)
from ddcjax_kernels.bellman.choice import Choice, hard_maximum, logit
from ddcjax_kernels.bellman.policy import Values
from ddcjax_kernels.dual.api import DrawBlocks, dual_sums, segment_draws, split_draws, threshold_sums
from ddcjax_kernels.dual.conjugates import Conjugate, hybrid_conjugate, kl_conjugate, power_conjugate
from ddcjax_kernels.dual.sums import DualSums
from ddcjax_kernels.dual.threshold import Segments
from ddcjax_kernels.linalg.kronecker import Kronecker
from ddcjax_kernels.linalg.operators import Banded, Dense, LowRank, Sparse, Terminal
from ddcjax_kernels.linalg.structure import as_operator

__all__ = [
    "Banded",
    "BellmanSolution",
    "Choice",
    "Dense",
    "DrawBlocks",
    "dual_sums",
    "segment_draws",
    "split_draws",
    "threshold_sums",
    "Conjugate",
    "hybrid_conjugate",
    "kl_conjugate",
    "power_conjugate",
    "DualSums",
    "Segments",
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
