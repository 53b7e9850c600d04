"""The nested fixed point estimator of Rust (1987)."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax.dynamic.choice_model import ChoiceModel
from ddcjax.dynamic.equations import Equations, State
from ddcjax.estimation.choice_problem import ChoiceProblem, log_likelihood
from ddcjax.estimation.fit import stamp_problem
from ddcjax.estimation.fitting import run_search
from ddcjax.estimation.likelihood.by_row import ByRow, needs_rows
from ddcjax.estimation.likelihood.logit import linearise_logit
from ddcjax.estimation.likelihood.pseudo import BestResponse
from ddcjax.estimation.linearisation import Layout, Linearisation, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Outcome, Settings, Status
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import HostOnly
from ddcjax_kernels.arrays import is_traced


class NFXP(ChoiceProblem):
    """Maximum likelihood of the choices, with Bellman's equation solved at every trial.

    `NFXP(model, data)` takes a `Panel`, or counts by (state, action). The likelihood includes any outcomes of the
    model, and each unit has the model of its own covariates.
    """

    likelihood: ClassVar[bool] = True
    shortcuts: ClassVar[tuple[str, ...]] = ("plain errors", "logit derivatives")
    takes_games: ClassVar[bool] = True

    # The estimator that takes over, if counts of choices will not do.
    by_row: HostOnly | None = eqx.field(default=None, kw_only=True)

    # Type checkers would otherwise take the fields for the arguments.
    def __init__(self, model: ChoiceModel, data: Any) -> None:
        super().__init__(model, data)
        self.by_row = HostOnly(ByRow(self.model, data)) if needs_rows(model, data) else None

    def check_kind(self, model: ChoiceModel, data: Any) -> None:
        if type(self) is not NFXP and needs_rows(model, data):
            super().check_kind(model, data)

    def prepared(self, start: Params, fixed: Params) -> tuple[AbstractProblem, Params]:
        return self if self.by_row is None else self.by_row.value, start

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        return -log_likelihood(self.counts, self.model.choice(params, state).log_probabilities)

    def equations(self) -> Equations:
        return self.model.equations()

    def model_state(self, params: Params, state: State) -> State:
        return state

    def best_search(
        self, run: Callable[[Point], Outcome], layout: Layout, start: Point, settings: Settings
    ) -> tuple[Outcome, AbstractProblem]:
        """In a game a search stays on its equilibrium, so a second starts at the two-step estimate."""
        found = run(start)
        if not self.model.has_rivals or is_traced((self, start)):
            return found, self
        step = BestResponse(self.model, self.counts, self.model.beliefs)
        near = run_search(
            stamp_problem(step, layout.params(start)), start._replace(state=jnp.zeros(0)), settings, layout
        ).point
        other = run(near._replace(state=self.initial_state(layout.params(near))))
        ends = [each for each in (found, other) if each.status == Status.CONVERGED]
        return min(ends, key=lambda each: round(float(each.criterion), 6), default=found), self

    def linearise(self, layout: Layout, point: Point) -> Linearisation:
        # The estimator, the model and the shocks must each promise it themselves: a subclass may differ.
        promises = (vars(type(each)).get("shortcuts", ()) for each in (self, self.model, self.model.shocks))
        if all("logit derivatives" in each for each in promises) and self.model.is_exponential:
            return linearise_logit(self.model, self.counts, layout, point)
        return super().linearise(layout, point)
