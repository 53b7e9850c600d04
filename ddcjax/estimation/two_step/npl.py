"""The nested pseudo-likelihood estimator of Aguirregabiria and Mira (2002)."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax.dynamic.choice_model import ChoiceModel
from ddcjax.dynamic.equations import Equations, State
from ddcjax.errors import InputError
from ddcjax.estimation.choice_problem import ChoiceProblem, log_likelihood
from ddcjax.estimation.likelihood.nfxp import NFXP
from ddcjax.estimation.likelihood.pseudo import BestResponse
from ddcjax.estimation.linearisation import Layout, Linearisation, Point
from ddcjax.estimation.newton.trust_region import search
from ddcjax.estimation.newton.verdict import Verdict, blank_outcome
from ddcjax.estimation.search import Outcome, Settings, Status, choose, step_sizes
from ddcjax.estimation.two_step.first_stage import Table, TwoStepProblem
from ddcjax.runtime.packing import Packing, Params, as_count
from ddcjax_kernels.arrays import frozen, is_traced, largest

# The Newton step of the true likelihood that a converged iteration may leave, as a multiple of the tolerance.
_MARGIN = 1000


class _EarlierSteps(Equations):
    """The first-order conditions of every step but the last. The state holds those steps' estimates."""

    first: BestResponse
    free: Packing = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def run(self, params: Params, estimates: State) -> tuple[BestResponse, Array, State]:
        """Pass through one step per estimate. Return the next step, and each one's criterion and gradient."""

        def advance(beliefs: Table, free: Array) -> tuple[Table, tuple[Array, Array]]:
            step = BestResponse(self.first.model, self.first.counts, beliefs)
            slopes = jax.value_and_grad(
                lambda each: step.respond(params | self.free.unpack(each)), has_aux=True
            )
            (value, (response, _)), gradient = slopes(free)
            return response, (value, gradient)

        rows = estimates.reshape(-1, self.free.size)
        beliefs, found = jax.lax.scan(advance, self.first.log_probabilities, rows)
        values, gradients = found
        return BestResponse(self.first.model, self.first.counts, beliefs), values, gradients.ravel()

    def initial(self, params: Params) -> State:
        return jnp.tile(self.free.pack(params), self.count)

    def residual(self, params: Params, state: State) -> State:
        return self.run(params, state)[2]

    def reported(self, params: Params, state: State) -> Params:
        return self.free.unpack(state.reshape(self.count, -1))


class Progress(NamedTuple):
    outcome: Outcome
    beliefs: Table
    values: State
    earlier: Float[Array, "steps free"]
    bounded: Array
    change: Array
    done: Array


class NPL(TwoStepProblem):
    """Maximise the pseudo-likelihood, replace the choice probabilities by the best response, and repeat.

    With `steps=K` it stops after K maximisations; one step is `CCP`. By default it runs until nothing
    changes. For one agent that limit solves the likelihood equations, which is checked, so its derivatives and
    errors are those of `NFXP`. In a game it is another estimator, which needs a stable equilibrium
    (Aguirregabiria and Mira 2007); `EPL` does not. The other arguments are as in `CCP`.
    """

    own_algorithm: ClassVar[bool] = True
    shortcuts = ("plain errors",)
    takes_games = True

    steps: int | None = eqx.field(static=True)
    free: Any

    def __init__(
        self,
        model: ChoiceModel,
        data: Any,
        *,
        steps: int | None = None,
        first_stage: Any = "frequency",
        features: Any = None,
        degree: int | None = None,
    ) -> None:
        super().__init__(model, data, first_stage, features, degree)
        self.steps, self.free = None if steps is None else as_count(steps, "steps"), Packing((), ())

    @property
    def likelihood(self) -> bool:  # type: ignore[override]
        return self.steps is None and not self.model.has_rivals

    @property
    def minimises_criterion(self) -> bool:  # type: ignore[override]
        return self.likelihood or self.steps == 1

    def name(self) -> str:
        return "NPL" if self.steps is None else f"{self.steps}-step NPL"

    def estimating(self, free: Packing) -> "NPL":
        return eqx.tree_at(lambda each: each.free, self, free)

    def _warn_of_first_stage(self) -> None:
        # The limit does not depend on where the iteration starts.
        if self.steps is not None:
            super()._warn_of_first_stage()

    def _first(self) -> BestResponse:
        return BestResponse(self.model, self.counts, self.log_probabilities)

    def _earlier(self) -> _EarlierSteps:
        return _EarlierSteps(self._first(), self.free, (self.steps or 1) - 1)

    @property
    def _state_is_values(self) -> bool:
        """It is in the limit, and in one step wherever it is for `CCP`."""
        return self.steps is None or (self.steps == 1 and self.model.horizon is None)

    def equations(self) -> Equations | None:
        if self.steps == 1:
            return self._first().implied_values() if self._state_is_values else None
        return self.model.equations() if self.steps is None else self._earlier()

    def reports_state(self) -> bool:
        return self.steps != 1

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        if self._state_is_values:
            return -log_likelihood(self.counts, self.model.choice(params, state).log_probabilities)
        last = self._first() if self.steps == 1 else self._earlier().run(params, state)[0]
        return last.respond(params)[0]

    def model_state(self, params: Params, state: State) -> State | None:
        return state if self.steps is None else None

    def _conditions(self, layout: Layout, point: Point) -> tuple[Array, Array]:
        """The gradients of all the steps, end to end, and the last criterion."""
        _, values, gradients = self._earlier().run(
            layout.params(point), jnp.concatenate([point.state, point.free])
        )
        return gradients, values[-1]

    def _score(self, layout: Layout, params_at: Any, varied: Array, state: State) -> Array:
        """The gradient of the pseudo-likelihood of the best response to an equilibrium."""
        params = params_at(varied)
        step = BestResponse(self.model, self.counts, self.model.choice(params, state).log_probabilities)
        return jax.grad(lambda free: step.respond(params | layout.free.unpack(free))[0])(
            varied[: layout.free.size]
        )

    def _at_limit(self, layout: Layout, point: Point) -> tuple[Linearisation, Array]:
        """In a game, the limit's conditions: the score is zero, with the beliefs in equilibrium.

        Their derivative H is not symmetric. They are multiplied by S H⁻¹, which is returned too, to give them the
        pseudo-likelihood's own Hessian S. That changes neither the root nor its derivatives and errors.
        """
        (params_at, varied), size = layout.varied(point), layout.free.size
        response = self.model.equations().respond(params_at, varied, point.state)
        score, slope = jax.linearize(lambda *at: self._score(layout, params_at, *at), varied, point.state)
        total = jax.vmap(slope, out_axes=1)(jnp.eye(len(varied)), response.tangents)
        params = params_at(varied)
        step = BestResponse(self.model, self.counts, self.model.choice(params, point.state).log_probabilities)
        own = jax.hessian(lambda free: step.respond(params | layout.free.unpack(free))[0])(point.free)
        mix = frozen(jnp.linalg.solve(total[:, :size].T, own).T)
        gradient = mix @ (score + slope(0 * varied, response.correction))
        return Linearisation(self.criterion(params, point.state), gradient, mix @ total, *response[:2]), mix

    def prepared(self, start: Params, fixed: Params) -> tuple[TwoStepProblem, Params]:
        if self.steps is None and not self.likelihood and is_traced((self, start, fixed)):
            raise InputError(
                "The limit of NPL in a game cannot be estimated under jit, vmap or grad. Use EPL."
            )
        return super().prepared(start, fixed)

    def cautions(self, params: Params, state: State, converged: bool) -> list[str]:
        if self.likelihood or not self.model.has_rivals or self.steps == 1:
            return []
        remedy = "Use EPL, which also converges to unstable equilibria."
        if not converged:
            return [f"In a game NPL cycles or drifts if the equilibrium in the data is unstable. {remedy}"]
        beliefs = [self.log_probabilities] + (
            [] if self.steps else [self.model.choice(params, state).log_probabilities]
        )
        radius = max(self.model.instability(params, each) for each in beliefs)
        finding = (
            f"Best responses are unstable at the observed or fitted choices (spectral radius {radius:.3g})"
        )
        return [f"{finding}, so NPL may be inconsistent. {remedy}"] * (radius >= 1)

    def linearise(self, layout: Layout, point: Point) -> Linearisation:
        if self.likelihood:
            return NFXP(self.model, self.counts).linearise(layout, point)
        if self.steps is None:
            return self._at_limit(layout, point)[0]
        if self.steps == 1:
            return super().linearise(layout, point)
        # No step depends on a later one, so the conditions' first derivatives are all that is needed.
        cut, size = len(point.state), layout.free.size

        def conditions(vector: Array) -> Any:
            fixed = vector[cut + size :] if layout.sensitive else point.fixed
            found = self._conditions(layout, Point(vector[cut : cut + size], fixed, vector[:cut]))
            return found[0], found

        vector = jnp.concatenate([point.state, layout.varied(point)[1]])
        slopes, (gradients, value) = jax.jacfwd(conditions, has_aux=True)(vector)
        table = jnp.column_stack([gradients, slopes[:, cut:]])
        moves = -jnp.linalg.solve(slopes[:cut, :cut], table[:cut])
        last = table[cut:] + slopes[cut:, :cut] @ moves
        return Linearisation(value, last[:, 0], last[:, 1:], moves[:, 0], moves[:, 1:].T)

    def covariance_kinds(self) -> tuple[str, ...]:
        return ChoiceProblem.covariance_kinds(self) if self.likelihood else super().covariance_kinds()

    def covariance_parts(self, kind: str, layout: Layout, point: Point) -> dict[str, Array]:
        if self.minimises_criterion:
            return super().covariance_parts(kind, layout, point)
        if self.steps is None:
            mix, at = self._at_limit(layout, point)[1], (*layout.varied(point), point.state)
            on: Any = self.with_statistics
            return jax.jacrev(lambda data: mix @ on(data)._score(layout, *at))(self.statistics())
        cut = len(point.state)

        def conditions(state: State, statistics: dict[str, Array]) -> Array:
            problem: Any = self.with_statistics(statistics)
            return problem._conditions(layout, point._replace(state=state))[0]

        by_state, by_data = jax.jacrev(conditions, (0, 1))(point.state, self.statistics())
        through = -jnp.linalg.solve(by_state[:cut].T, by_state[cut:].T).T
        return {name: rows[cut:] + jnp.tensordot(through, rows[:cut], 1) for name, rows in by_data.items()}

    def _begun(self, blank: Progress, layout: Layout, settings: Settings) -> Progress:
        return blank

    def _next_step(self, now: Progress, layout: Layout) -> Any:
        return BestResponse(self.model, self.counts, now.beliefs)

    def _advance(self, step: Any, now: Progress, layout: Layout, settings: Settings) -> Progress:
        before = now.outcome.point
        found = search(step, layout, before, settings)
        free = found.point.free
        response, values = step.respond(layout.params(found.point))[1]
        change = jnp.maximum(
            largest(step_sizes(free - before.free, free, jnp.diag(found.hessian), found.criterion)),
            largest((jnp.exp(response) - jnp.exp(now.beliefs)).ravel()),
        )
        earlier = now.earlier.at[now.done].set(free, mode="drop")
        return Progress(found, response, values, earlier, now.bounded | found.at_bound, change, now.done + 1)

    def search(self, layout: Layout, start: Point, settings: Settings) -> Outcome:
        most, nothing = self.steps or settings.max_steps, jnp.zeros(0)

        def advance(now: Progress) -> Progress:
            return self._advance(self._next_step(now, layout), now, layout, settings)

        def running(now: Progress) -> Array:
            moving = (now.change > settings.tolerance) | (self.steps is not None)
            return (now.outcome.status == Status.CONVERGED) & moving & (now.done < most)

        blank = blank_outcome(start._replace(state=nothing))
        rows, values = (
            jnp.zeros((self.steps or 1, len(start.free))),
            self._first().implied_values().initial(layout.params(start)),
        )
        first = Progress(
            blank, self.log_probabilities, values, rows, blank.at_bound, jnp.array(jnp.inf), blank.steps
        )
        end = jax.lax.while_loop(running, advance, self._begun(first, layout, settings))
        last = end.outcome._replace(steps=end.done)
        if self.steps is not None:
            state = end.values if self._state_is_values else end.earlier[:-1].ravel()
            # A bound that held at any step breaks the conditions that derivatives rest on.
            return last._replace(point=last.point._replace(state=state), at_bound=end.bounded)

        point = last.point._replace(state=end.values)
        local = self.linearise(layout, point)
        verdict = Verdict.of(point._replace(state=point.state + local.correction), local, settings)
        still = end.change <= settings.tolerance
        settled = still & (verdict.length <= _MARGIN * settings.tolerance)
        checked = verdict.outcome(settled, end.done, jnp.where(still, Status.STALLED, Status.OUT_OF_STEPS))
        return choose(last.status == Status.CONVERGED, checked, last._replace(point=point))
