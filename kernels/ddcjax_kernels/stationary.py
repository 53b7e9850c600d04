"""The long-run distribution of the state under a policy."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax_kernels.arrays import frozen, largest
from ddcjax_kernels.operators import Operator
from ddcjax_kernels.policy import Policy

_REFINEMENTS = 4


def stationary(
    transitions: Sequence[Operator], probabilities: Float[Array, "actions states"]
) -> Float[Array, " states"]:
    """The distribution that the policy leaves unchanged, or NaN if it was not found.

    It solves the transposed system of `policy` at beta = 1. The banded part of that matrix can be
    singular, so the factors are taken just below one and the answer is refined.
    """
    precision = float(jnp.finfo(probabilities.dtype).eps)
    policy = Policy(transitions, probabilities, 1.0)
    factors = frozen(policy)._replace(beta=1 - precision**0.6).factorise()
    first = jnp.zeros_like(probabilities[0]).at[0].set(1)

    def balance(distribution: Array) -> Array:
        return jax.vjp(policy.apply, first)[1](distribution)[0]

    def refined(apply: Callable[[Array], Array], solve: Callable[[Array], Array], vector: Array) -> Array:
        def refine(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
            step = solve((vector - apply(now[0]))[None])[0]
            return now[0] + step, largest(step)

        start = jnp.zeros_like(vector), jnp.zeros((), vector.dtype)
        found, last_step = jax.lax.fori_loop(0, _REFINEMENTS, refine, start)
        return jnp.where(last_step <= precision**0.4 * largest(found), found, jnp.nan)

    return jax.lax.custom_linear_solve(
        balance,
        first,
        lambda apply, vector: refined(apply, factors.solve_transposed, vector),
        lambda apply, vector: refined(apply, factors.solve, vector),
    )
