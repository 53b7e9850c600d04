"""Normalisations and symmetries of the shocks in a dynamic model."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.distribution.restrictions import finite_group
from ddcjax.dynamic.shocks import Gumbel, Normal, Shocks
from ddcjax.errors import InputError, require_known

NORMALISATIONS = ("location", "scale", "covariance")


class Shape(eqx.Module):
    """The shape terms (one, each shock, and the products in `pairs`) and a group of signed permutations."""

    group: Float[Array, "group actions actions"]
    #: Maps the terms of a shock to their average over the group.
    average: Float[Array, "terms terms"]
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def terms(self, draws: Float[Array, "... actions points"]) -> Float[Array, "... terms points"]:
        first, second = np.array(self.pairs, int).reshape(-1, 2).T
        products = draws[..., first, :] * draws[..., second, :]
        return jnp.concatenate([jnp.ones_like(draws[..., :1, :]), draws, products], axis=-2)


def _group(shocks: Shocks, covariance: np.ndarray, invariance: Any) -> np.ndarray:
    identity = np.eye(len(covariance))
    if invariance is None or (isinstance(invariance, Sequence) and not invariance):
        return identity[None]
    group = finite_group(invariance, Gumbel(len(identity)) if type(shocks) is Gumbel else Normal(covariance))
    signed = group * group.sum(axis=(1, 2), keepdims=True) / len(identity)
    if not (np.isin(signed, (0, 1)).all() and np.allclose(group @ covariance @ group.mT, covariance)):
        raise InputError(
            "For a dynamic model, each matrix in invariance must be a permutation or the negative of one, and must "
            "leave the covariance of the shocks as it is. For other groups, use a MomentModel."
        )
    return group


def build_shape(
    shocks: Shocks, covariance: np.ndarray, normalise: Sequence[str] | str, invariance: Any
) -> tuple[Shape, np.ndarray]:
    """The shape, and the mean that each of its terms must have: NaN where it is free."""
    actions, group = len(covariance), _group(shocks, covariance, invariance)
    normalise = (normalise,) if isinstance(normalise, str) else normalise or ()
    for each in normalise:
        require_known(each, NORMALISATIONS, "normalisation")
    pairs = [(a, a) for a in range(actions)] if {"scale", "covariance"} & set(normalise) else []
    pairs += itertools.combinations(range(actions), 2) if "covariance" in normalise else []

    average = np.zeros((1 + actions + len(pairs),) * 2)
    average[0, 0], average[1 : 1 + actions, 1 : 1 + actions] = 1, group.mean(0)
    for image in np.abs(group).argmax(2):
        for row, (a, b) in enumerate(pairs):
            column = pairs.index((min(image[a], image[b]), max(image[a], image[b])))
            average[1 + actions + row, 1 + actions + column] += 1 / len(group)
    location = np.full(actions, 0.0 if "location" in normalise else np.nan)
    means = np.concatenate([[1.0], location, [covariance[pair] for pair in pairs]])
    return Shape(jnp.asarray(group), jnp.asarray(average), tuple(pairs)), means
