"""Shape restrictions on the shock distribution: normalisations, and invariance under a finite group."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.dynamic.shocks import Shocks
from ddcjax.errors import InputError, require_known
from ddcjax.runtime.packing import as_numbers

_LARGEST_GROUP = 5040


class Normalisation(eqx.Module):
    """Moments that fix the shocks' `mean`, and their `variance` or whole `covariance` about that mean.

    List it among the `equalities` of a `MomentModel`. A single number applies to every shock.
    """

    mean: Float[Array, "*dimension"]
    variance: Float[Array, "*dimension"] | None
    covariance: Float[Array, "dimension dimension"] | None

    def __init__(self, *, mean: Any = 0.0, variance: Any = None, covariance: Any = None) -> None:
        if variance is not None and covariance is not None:
            raise InputError("Give variance or covariance, not both: the covariance includes the variances.")
        self.mean = jnp.asarray(as_numbers(mean, "The mean"))
        self.variance = None if variance is None else jnp.asarray(as_numbers(variance, "The variance"))
        self.covariance = (
            None if covariance is None else jnp.asarray(as_numbers(covariance, "The covariance"))
        )
        if variance is not None and not np.all(np.asarray(variance) > 0):
            raise InputError(f"The variance must be positive, not {variance!r}.")
        if covariance is not None and not np.array_equal(np.shape(covariance), np.shape(covariance)[:1] * 2):
            raise InputError(f"The covariance must be a square matrix, not of shape {np.shape(covariance)}.")
        if covariance is not None and not np.allclose(covariance, np.transpose(covariance)):
            raise InputError("The covariance must be symmetric.")

    def __call__(self, shocks: Array, params: Mapping[str, Any]) -> Float[Array, " moments"]:
        for name in ("mean", "variance", "covariance"):
            shape = jnp.shape(value) if (value := getattr(self, name)) is not None else ()
            if shape not in ((), shocks.shape * (2 if name == "covariance" else 1)):
                raise InputError(f"The normalised {name} has shape {shape}, for {len(shocks)} shocks.")
        centred = shocks - self.mean
        if self.covariance is not None:
            second = (jnp.outer(centred, centred) - self.covariance)[np.triu_indices(len(shocks))]
            return jnp.concatenate([centred, second])
        return centred if self.variance is None else jnp.concatenate([centred, centred**2 - self.variance])


def _generators(invariance: Any, dimension: int) -> list[np.ndarray]:
    identity = np.eye(dimension)
    rotation = np.roll(identity, 1, axis=0)
    named = {
        "symmetric": [-identity],
        "cyclic": [rotation],
        "dihedral": [rotation, identity[::-1]],
        "exchangeable": [rotation, identity[[1, 0, *range(2, dimension)]] if dimension > 1 else identity],
    }
    generators = []
    is_list = isinstance(invariance, list | tuple) or np.ndim(invariance) == 3
    for each in invariance if is_list else [invariance]:
        if isinstance(each, str):
            require_known(each, named, "invariance")
            generators += named[each]
        elif np.shape(each) == identity.shape and np.linalg.matrix_rank(each) == dimension:
            generators.append(np.asarray(each, dtype=float))
        else:
            raise InputError(
                f"invariance takes a name, or a list of names and invertible {dimension} by {dimension} "
                f"matrices. It holds something else, of shape {np.shape(each)}."
            )
    return generators


def finite_group(invariance: Any, shocks: Shocks) -> Float[np.ndarray, "members dimension dimension"]:
    """Every product of the transformations in `invariance`, which must leave `shocks` unchanged."""
    dimension = shocks.resolve_dimension()
    generators = _generators(invariance, dimension)
    members = [np.eye(dimension)]
    seen = {members[0].tobytes()}
    for member in members:
        for product in (generator @ member for generator in generators):
            if (key := (product.round(8) + 0.0).tobytes()) not in seen:
                seen.add(key)
                members.append(product)
        if len(members) > _LARGEST_GROUP or np.abs(members[-1]).max() > 1e6:
            raise InputError(
                f"These transformations generate more than {_LARGEST_GROUP} others. Give a smaller finite "
                "group, such as 'dihedral' in place of 'exchangeable'."
            )
    _check_invariant(shocks, generators)
    return np.array(members)


def _check_invariant(shocks: Shocks, generators: list[np.ndarray]) -> None:
    """Compare characteristic functions: averaging moments over the group is valid only if they agree."""
    draws, weights = shocks.points(2**14, spread=1.0)
    deviation = np.sqrt(weights @ (draws - weights @ draws) ** 2) + 1e-300
    directions = np.random.default_rng(0).normal(size=(draws.shape[1], 32)) / deviation[:, None]
    directions *= 1.5 / np.sqrt(draws.shape[1])
    for generator in generators:
        gap = weights @ (np.exp(1j * draws @ directions) - np.exp(1j * draws @ generator.T @ directions))
        if np.abs(gap).max() > 0.04:
            raise InputError(
                f"The base distribution ({type(shocks).__name__}) does not itself have this invariance. "
                "Choose a base that does: independent normal and logistic shocks are symmetric, Gumbel "
                "shocks are not."
            )
