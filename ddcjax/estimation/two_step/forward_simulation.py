"""Two-step estimation with values simulated forward (Hotz, Miller, Sanders and Smith 1994).

Paths follow the first-stage probabilities, so they do not depend on the parameters. Only the share of
them in each state at each date is kept. A value is then smooth in every parameter, beta included, and
costs the same however many paths were drawn.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddcjax.dynamic.checks import as_sparse
from ddcjax.dynamic.equations import State
from ddcjax.dynamic.implied_values import expected_flow
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.simulation import draw_paths
from ddcjax.errors import InputError, ValidityWarning, require_known, warn
from ddcjax.estimation.choice_problem import log_likelihood
from ddcjax.estimation.covariance import invert
from ddcjax.estimation.linearisation import Layout, Point, data_slopes
from ddcjax.estimation.two_step.ccp import precise_distance, value_gaps
from ddcjax.estimation.two_step.first_stage import TwoStepProblem
from ddcjax.runtime.packing import Params, as_count
from ddcjax.runtime.tracing import Function
from ddcjax_kernels.arrays import frozen, is_traced
from ddcjax_kernels.bellman.choice import sum_over_actions
from ddcjax_kernels.linalg.operators import expectations

Visits = Float[Array, "periods starts states"]

METHODS = ("likelihood", "distance", "deviations")

# Paths are drawn in this many batches, whose spread measures the simulation error.
_BATCHES = 25
_FEWEST_PATHS, _CHEAP_PERIODS = 500, 2**18
# Few lengths are on offer, so that similar data sets share a compiled program.
_LENGTHS = sorted(factor * 2**power for factor in (2, 3) for power in range(1, 12))
# The discounted effect of today's action that paths may leave out by default, and without a warning.
_NEGLIGIBLE, _TOLERATED = 1e-3, 1e-2
_MOST_ENTRIES = 2**25


class ForwardSimulation(TwoStepProblem):
    """Estimate choice probabilities, value them by simulating paths from every state, then fit.

    Args:
        model: The model. Its transitions may be known or estimated, but not a function of the parameters.
        data: A `Panel`, or counts by (state, action).
        method: "likelihood" maximises the pseudo-likelihood. "distance" matches the simulated value
            differences to those that the first stage implies, weighted by their precision. "deviations"
            minimises what agents could gain by leaving the first stage for one period, which is zero
            where the inequalities of Bajari, Benkard and Levin (2007) hold.
        paths: The number of paths from each state, rounded up to a multiple of 25. The default is 500,
            or more where they are cheap: enough for 2**18 simulated periods in all.
        periods: Their length. By default they run until today's action no longer affects the state.
        seed: A whole number. Every start, and every bootstrap replicate, uses the same random numbers.
        first_stage, features, degree: As in `CCP`.
    """

    # It is empty until `prepared` has chosen the paths' length.
    visits: Visits
    # How far apart two actions can leave the state's distribution when the paths end.
    lingering: Float[Array, ""]
    seed: Int[Array, ""]
    method: str = eqx.field(static=True)
    paths: int | None = eqx.field(static=True)
    periods: int | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        method: str = "likelihood",
        paths: int | None = None,
        periods: int | None = None,
        seed: int = 0,
        first_stage: Any = "frequency",
        features: Any = None,
        degree: int | None = None,
    ) -> None:
        super().__init__(model, data, first_stage, features, degree)
        require_known(method, METHODS, "method")
        if isinstance(model.transitions, Function):
            raise InputError(
                "Paths are drawn once, so the transitions cannot be a function of the parameters. Give them as "
                "matrices, or use CCP, which computes the same values exactly."
            )
        if as_count(seed, "seed", least=0) >= 2**63:
            raise InputError(f"seed must be below 2**63, not {seed}.")
        self.method, self.paths = method, None if paths is None else as_count(paths, "paths")
        self.periods = None if periods is None else as_count(periods, "periods")
        self.visits, self.lingering, self.seed = np.zeros((0, 0, 0)), np.array(np.nan), np.array(seed)  # type: ignore[assignment]
        if (self.periods or _LENGTHS[0]) > self._most_periods():
            raise InputError(
                f"Paths from {model.n_states:,} states would take too much memory. Use fewer periods or paths, "
                "or CCP, which computes the same values exactly."
            )

    def name(self) -> str:
        return f"Forward simulation ({self.method})"

    def fits_choices(self) -> bool:
        return self.method == "likelihood"

    def _most_periods(self) -> int:
        states = self.model.n_states
        return _MOST_ENTRIES // (states * max(states, (self.paths or _FEWEST_PATHS) // _BATCHES))

    def _batch(self, periods: int) -> int:
        paths = self.paths or max(_FEWEST_PATHS, _CHEAP_PERIODS // (self.model.n_states * periods))
        return -(-paths // _BATCHES)

    def prepared(self, start: Params, fixed: Params) -> tuple["ForwardSimulation", Params]:
        problem: Any = super().prepared(start, fixed)[0]
        # A beta that is not yet known may turn out to be near one.
        beta = 1.0 if "beta" in start or is_traced(fixed["beta"]) else float(fixed["beta"])
        if not is_traced(problem):
            periods, lingering = _length(problem, beta)
        elif self.periods is None:
            raise InputError("Under jit the length of the paths cannot be chosen for you. Give periods=.")
        else:
            periods, lingering = self.periods, np.nan
        fields = _simulate(problem._paths(periods)), np.array(lingering)
        problem = eqx.tree_at(lambda each: (each.visits, each.lingering), problem, fields)
        problem._warn_if_short(beta)
        return problem, start

    def check_fixed(self, name: str, values: np.ndarray) -> None:
        super().check_fixed(name, values)
        if name == "beta":
            self._warn_if_short(np.max(values))

    def _warn_if_short(self, beta: float) -> None:
        if (lost := self._left_out(beta)) > _TOLERATED:
            warn(
                f"At beta = {beta:g}, paths of {len(self.visits)} periods leave out up to {lost:.0%} of "
                "an action's effect on later periods, which biases the estimates. Raise periods.",
                ValidityWarning,
            )

    def _left_out(self, beta: float) -> float:
        return np.nan if is_traced(self.lingering) else float(beta ** len(self.visits) * self.lingering)

    def _paths(self, periods: int) -> "_Paths":
        return _Paths(
            self.model.operators({}), self.log_probabilities, self.seed, self._batch(periods), periods
        )

    def with_statistics(self, statistics: dict[str, Array]) -> "ForwardSimulation":
        problem: Any = super().with_statistics(statistics)
        if not self.visits.size:
            return problem
        return eqx.tree_at(lambda each: each.visits, problem, _simulate(problem._paths(len(self.visits))))

    def _value(self, params: Params) -> Float[Array, " states"]:
        """What following the first stage for the length of a path is worth."""
        beta, policy = params["beta"], jnp.exp(self.log_probabilities)
        flow = expected_flow(self.model, params, self.log_probabilities, policy)
        occupancy = jnp.tensordot(_powers(beta, len(self.visits)), self.visits, 1)
        value, chain = occupancy @ flow, (policy, self.model.operators(params))

        def ahead(policy: Array, operators: Any) -> Array:
            return sum_over_actions(policy * expectations(operators, value))

        # A path jumps when a probability changes. This term is zero, but has the slope of the jumps' mean.
        return value + beta * occupancy @ (ahead(*chain) - ahead(*frozen(chain)))

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        bellman, value = self.model.bellman(params), self._value(params)
        values = bellman.utility + params["beta"] * expectations(bellman.transitions, value)
        if self.method == "likelihood":
            return -log_likelihood(self.counts, bellman.choose(values).log_probabilities)
        gaps = value_gaps(self, params, values)
        if self.method == "distance":
            return precise_distance(self, gaps)
        followed = sum_over_actions(jnp.exp(self.log_probabilities) * gaps)
        return self.counts.sum(axis=1) @ bellman.choose(values - followed).expected_maximum

    def covariance_kinds(self) -> tuple[str, ...]:
        return (*super().covariance_kinds(), "simulation")

    def covariance_parts(self, kind: str, layout: Layout, point: Point) -> dict[str, Array]:
        def gradient(visits: Visits) -> Float[Array, " free"]:
            problem = eqx.tree_at(lambda each: each.visits, self, visits)
            params_at, free = layout.varied(point)
            return jax.grad(lambda each: problem.criterion(params_at(each), point.state))(free)

        def error(batch: Array) -> Float[Array, " free"]:
            visits = self._paths(len(self.visits)).add(jnp.zeros_like(self.visits), batch)
            return jax.jvp(gradient, (self.visits,), (visits - self.visits,))[1]

        errors = jax.lax.map(error, jnp.arange(_BATCHES))
        parts = {"simulation": errors.T @ errors / (_BATCHES * (_BATCHES - 1))}
        if kind == "simulation":
            return parts
        # An infinitesimal change in the data needs no new simulation.
        return parts | data_slopes(self, self.statistics(), super().with_statistics, layout, point)

    def covariance(
        self, kind: str, hessian: np.ndarray, parts: dict[str, np.ndarray], statistics: dict[str, np.ndarray]
    ) -> np.ndarray:
        inverse = invert(hessian)
        sampling = 0 if kind == "simulation" else super().covariance(kind, hessian, parts, statistics)
        return sampling + inverse @ parts["simulation"] @ inverse

    def notes(self, fit: Any) -> list[str]:
        periods = len(self.visits)
        return [
            *super().notes(fit),
            f"{self._batch(periods) * _BATCHES:,} paths of {periods:,} periods from each state leave out at most "
            f"{self._left_out(fit.all_params['beta']):.2%} of an action's effect.",
            "The errors include that of the simulation; 'simulation' errors show it alone.",
        ]


class _Paths(eqx.Module):
    """All that a simulation depends on."""

    operators: Any
    log_probabilities: Float[Array, "actions states"]
    seed: Int[Array, ""]
    batch: int = eqx.field(static=True)
    periods: int = eqx.field(static=True)

    def add(self, visits: Visits, batch: Array) -> Visits:
        """Add where one batch of paths is at each date, as shares of the batch."""
        key, policy = jax.random.fold_in(jax.random.key(self.seed), batch), jnp.exp(self.log_probabilities).T

        # Paths from different starts share their random numbers, so most noise cancels in a difference.
        def states_from(start: Array) -> Array:
            starts = jnp.full(self.batch, start)
            return draw_paths(key, self.operators, policy, starts, self.batch, self.periods).state.T

        starts = jnp.arange(len(policy))
        states = jax.vmap(states_from, out_axes=1)(starts)
        dates = jnp.arange(self.periods)[:, None, None]
        return visits.at[dates, starts[:, None], states].add((states >= 0) / self.batch)


@eqx.filter_jit
def _simulate(paths: _Paths) -> Visits:
    states = paths.log_probabilities.shape[1]
    none = jnp.zeros((paths.periods, states, states))
    return jax.lax.fori_loop(0, _BATCHES, lambda batch, visits: paths.add(visits, batch), none) / _BATCHES


def _powers(base: Any, count: int) -> Float[Array, " count"]:
    """1, base, base**2, ... by products alone, so that every derivative exists at zero."""
    powers = jnp.ones(1)
    while len(powers) < count:
        powers = jnp.concatenate([powers, powers * (powers[-1] * base)])
    return powers[:count]


def _length(problem: ForwardSimulation, beta: float) -> tuple[int, float]:
    """The length of the paths, and the total variation between two actions' outcomes at their end.

    A length after which the actions have no effect at all is preferred, since it serves every beta.
    """
    matrices = np.stack([as_sparse(operator).toarray() for operator in problem.model.operators({})])
    available = np.asarray(problem.available)
    chain = np.einsum("as,ast->st", np.exp(problem.log_probabilities), matrices)
    first = available.argmax(axis=0)
    differences = (matrices - matrices[first, np.arange(len(chain))])[available]

    def lingering(periods: int) -> float:
        later = differences @ np.linalg.matrix_power(chain, periods)
        # The second term is the difference in the chance of having stopped.
        return float(np.max(np.abs(later).sum(axis=1) + np.abs(later.sum(axis=1))) / 2)

    if problem.periods is not None:
        return problem.periods, lingering(problem.periods)
    discounted = []
    for periods in (each for each in _LENGTHS if each <= problem._most_periods()):
        if (left := lingering(periods)) <= _NEGLIGIBLE:
            return periods, left
        if beta**periods * left <= _NEGLIGIBLE:
            discounted.append((periods, left))
    if not discounted:
        raise InputError(
            f"An action still affects the state {periods:,} periods later, so the paths would have to be longer "
            "than that. Set periods= yourself, or use CCP, which computes the same values exactly."
        )
    return discounted[0]
