"""A law of motion in numbers: a table of the states that follow, and then a step of each Markov chain.

The chains' values vary fastest in the state's index. So with K the chains' Kronecker product,
E[V' | s, a] = sum over events e of chance[a, e, s] (K V)[following[a, e, s]], and no matrix over states is formed.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from ddcjax_kernels import Dense, Kronecker
from ddcjax_kernels.bellman.choice import sum_over_actions
from ddcjax_kernels.linalg.operators import Operator, Transition
from ddcjax_kernels.linalg.structure import as_operator

# Up to this many entries a row, the chains are multiplied out so that a band or a renewal can be found.
_LONGEST_ROW = 64


def after_chains(chains: Sequence[Array], values: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
    """K values, for any whole number of the chains' grids."""
    stride = math.prod(values.shape[1:])
    for matrix in reversed(chains):
        grouped = values.reshape(-1, len(matrix), stride)
        values = jnp.einsum("ij,ajb->aib", matrix, grouped).reshape(values.shape)
        stride *= len(matrix)
    return values


def read(values: Float[Array, "states ..."], following: Int[Array, "*places"]) -> Array:
    """The rows of `values`, and zero where no state follows."""
    return jnp.asarray(values).at[following].get(mode="fill", fill_value=0, wrap_negative_indices=False)


class Blocks(eqx.Module):
    """Runs of at most `width` states, each within one age. Ages that differ in size need no padding."""

    starts: Int[Array, " blocks"]
    ends: Int[Array, " blocks"]
    width: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)

    @classmethod
    def of(cls, ages: Int[np.ndarray, " states"], grid: int, horizon: int) -> "Blocks":
        sizes, overhead = np.bincount(ages), 128
        widths = np.unique(-(-sizes.max() // (grid * np.arange(1, 65)))) * grid
        width = int(min(widths, key=lambda each: (-(-sizes // each)).sum() * (each + overhead)))
        ends = np.cumsum(sizes)
        starts = np.concatenate(
            [np.arange(end - size, end, width) for size, end in zip(sizes, ends, strict=True)]
        )
        return cls(starts, np.append(starts[1:], ends[-1]), width, horizon)  # type: ignore[arg-type]


class Motion(Transition):
    """What follows one action. An entry of `following` that is no state ends the problem."""

    following: Int[Array, "events states"]
    chances: Float[Array, "events states"] | None
    chains: tuple[Float[Array, "values values"], ...]
    blocks: Blocks | None

    def _shape(self) -> tuple[int, Any]:
        return self.following.shape[1], float

    def mv(self, vector: Float[Array, " states"]) -> Float[Array, " states"]:
        reached = read(after_chains(self.chains, vector), self.following)
        return sum_over_actions(reached if self.chances is None else self.chances * reached)

    def sampler(self, sampler_of: Callable[[Operator], Any]) -> Callable[[Array, Array], Array]:
        """Draws next states, or -1. `sampler_of` makes such a function for the chains."""

        def draw(key: Array, states: Int[Array, " units"]) -> Int[Array, " units"]:
            one, two = jax.random.split(key)
            event: Any = 0
            if self.chances is not None:
                event = jax.random.categorical(one, jnp.log(jnp.asarray(self.chances)[:, states]), axis=0)
            drawn = moved = jnp.asarray(self.following)[event, states].astype(states.dtype)
            if self.chains:
                chains = Kronecker(*map(Dense, self.chains))
                within = moved % chains.in_size()
                drawn = moved - within + sampler_of(chains)(two, within)
            return jnp.where(moved < self.in_size(), drawn, -1)

        return draw


def simplified(motion: Motion) -> Operator:
    """A concrete motion that never ends, in a form whose structure the solvers of an infinite horizon use."""
    following, size = np.asarray(motion.following), motion.in_size()
    chances = np.ones(following.shape) if motion.chances is None else np.asarray(motion.chances)
    grid = math.prod(map(len, motion.chains))

    def matrix(chances: np.ndarray, following: np.ndarray) -> Any:
        rows = np.broadcast_to(np.arange(count := following.shape[1]), following.shape)
        return scipy.sparse.csr_array((chances.ravel(), (rows.ravel(), following.ravel())), (count, count))

    others, own_chances = following[:, ::grid] // grid, chances[:, ::grid]
    are_independent = np.array_equal(following, np.repeat(others * grid, grid, 1) + np.arange(size) % grid)
    if motion.chains and are_independent and np.array_equal(chances, np.repeat(own_chances, grid, 1)):
        factors = [matrix(own_chances, others)] * (size > grid) + list(motion.chains)
        return Kronecker(*factors) if len(factors) > 1 else as_operator(factors[0])
    widths = [np.count_nonzero(each, axis=1).max() for each in motion.chains]
    if len(widths) > 1 and math.prod(widths) > _LONGEST_ROW:
        return motion
    step = scipy.sparse.eye_array(size // grid)
    for chain in motion.chains:
        step = scipy.sparse.kron(step, scipy.sparse.csr_array(chain), format="csr")
    return as_operator(matrix(chances, following) @ step)
