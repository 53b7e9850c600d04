"""The derivatives of a logit model's log-likelihood, with the shocks' part in closed form.

It gives what `linearisation.linearise` gives, in a third of the operations. With v the choice-specific
values, n the counts and m the multipliers, the Lagrangian is sum((N - m) logsumexp(v)) - sum(n v) plus
terms linear in the state. So its curvature in v is (N - m) times a covariance under the choice
probabilities, and automatic differentiation is needed for v alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax.dynamic.equations import State
from ddcjax.dynamic.model import Model
from ddcjax.estimation.choice_problem import log_likelihood
from ddcjax.estimation.linearisation import Layout, Linearisation, Point, curvature_along
from ddcjax.runtime.tracing import Function
from ddcjax_kernels.bellman.choice import sum_over_actions
from ddcjax_kernels.linalg.factors import inner_products


def linearise_logit(
    model: Model, counts: Float[Array, "states actions"], layout: Layout, point: Point
) -> Linearisation:
    params_at, varied = layout.varied(point)
    bellman, state, size = model.bellman(params_at(varied)), point.state, layout.free.size

    def values_at(varied: Array, state: State) -> Float[Array, "actions states"]:
        return model.bellman(params_at(varied)).values(state)

    def slope(direction: Array) -> Array:
        return jax.jvp(lambda each: values_at(each, state), (varied,), (direction,))[1]

    direct = jax.vmap(slope)(jnp.eye(len(varied)))
    residual, choice = bellman.examine(state)
    probabilities, ahead = choice.probabilities, bellman.future
    jacobian = bellman.policy(probabilities).factorise()
    mean_direct = jax.vmap(lambda each: sum_over_actions(probabilities * each))(direct)
    moves = jacobian.solve(jnp.concatenate([-residual[None], mean_direct]))

    visits = sum_over_actions(counts.T)
    excess = visits * probabilities - counts.T
    multipliers = -jacobian.solve_transposed(jax.linear_transpose(ahead, state)(excess)[0][None])[0]

    # How the values move with the correction, and then with each parameter.
    total = jax.vmap(ahead)(moves) + jnp.concatenate([jnp.zeros_like(direct[:1]), direct])
    weights = excess - multipliers * probabilities
    separable = "beta" not in layout.free.names and not isinstance(model.transitions, Function)
    bend = curvature_along(
        lambda *at: (weights * values_at(*at)).sum(), varied, state, moves, size, separable
    )[2]
    found = bend + _through_choices(total, probabilities, visits - multipliers, excess, size)
    criterion = multipliers @ residual - log_likelihood(counts, choice.log_probabilities)
    return Linearisation(criterion, found[:, 0], found[:, 1:], moves[0], moves[1:])


def _through_choices(
    changes: Float[Array, "moves actions states"],
    probabilities: Float[Array, "actions states"],
    weights: Float[Array, " states"],
    excess: Float[Array, "actions states"],
    size: int,
) -> Float[Array, "free moves"]:
    """The weighted sum over states of the covariance of each estimated parameter's change with every change.

    The first column, that of the correction, also takes the gradient: `excess` times the parameter's change.
    `excess` sums to zero over actions, so centred changes serve for that too.
    """
    if len(probabilities) == 2:
        centred, excess = changes[:, 1] - changes[:, 0], excess[1]
        weights = weights * probabilities[0] * probabilities[1]
    else:
        centred = jax.vmap(lambda each: (each - sum_over_actions(probabilities * each)).ravel())(changes)
        weights, excess = (weights * probabilities).ravel(), excess.ravel()
    is_first = jnp.arange(len(centred))[:, None] == 0
    return inner_products(centred[1 : size + 1], weights * centred + jnp.where(is_first, excess, 0))
