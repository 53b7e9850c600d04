"""Weighted quasi-random points that stand in for a distribution."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddcjax.errors import InputError, require_known


class Points(NamedTuple):
    """Points and their probabilities, which sum to one."""

    draws: Float[np.ndarray, "draws dimension"]
    weights: Float[np.ndarray, " draws"]


def normal_points(count: int, dimension: int, seed: int, sequence: str, spread: float | None) -> Points:
    """Standard normal points, half of them from a wider normal and weighted back.

    Weighting against the mixture of the two keeps every weight below twice the mean in any dimension.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    require_known(sequence, ("sobol", "halton"), "sequence")
    spread = 1 + 1.5 / np.sqrt(dimension) if spread is None else spread
    if not 1 <= spread <= 5:
        raise InputError(f"spread must lie between 1 (equal weights) and 5, not {spread!r}.")
    generator = np.random.default_rng(seed)
    with warnings.catch_warnings():
        # Sobol points are best at a power of two, but any count is valid.
        warnings.filterwarnings("ignore", "The balance properties")
        engine = qmc.Sobol if sequence == "sobol" else qmc.Halton
        uniform = engine(dimension, seed=generator).random(count)
    draws = ndtri(np.clip(uniform, 2.0**-32, 1 - 2.0**-32, out=uniform), out=uniform)
    wide = count // 2
    draws[count - wide :] *= spread
    log_ratio = np.einsum("ij,ij->i", draws, draws) * (1 - spread**-2) / 2 - dimension * np.log(spread)
    weights = 1 / (count - wide + wide * np.exp(np.minimum(log_ratio, 600)))
    return Points(draws, weights / weights.sum())
