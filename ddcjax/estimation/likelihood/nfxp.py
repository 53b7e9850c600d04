"""The nested fixed point estimator of Rust (1987)."""

from typing import Any, ClassVar

from jaxtyping import Array, Float

from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.model import Model
from ddcjax.estimation.choice_problem import ChoiceProblem, log_likelihood
from ddcjax.estimation.likelihood.logit import linearise_logit
from ddcjax.estimation.linearisation import Layout, Linearisation, Point
from ddcjax.runtime.packing import Params


class NFXP(ChoiceProblem):
    """Maximum likelihood of the choices, with Bellman's equation solved at every trial.

    `NFXP(model, data)` takes a `Panel`, or counts by (state, action).
    """

    likelihood: ClassVar[bool] = True
    shortcuts: ClassVar[tuple[str, ...]] = ("plain errors", "logit derivatives")

    # Type checkers would otherwise take the fields for the arguments.
    def __init__(self, model: Model, data: Any) -> None:
        super().__init__(model, data)

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        return -log_likelihood(self.counts, self.model.choice(params, state).log_probabilities)

    def equations(self) -> Equations:
        return self.model.equations()

    def model_state(self, params: Params, state: State) -> State:
        return state

    def linearise(self, layout: Layout, point: Point) -> Linearisation:
        # The estimator, the model and the shocks must each promise it themselves: a subclass may differ.
        promises = (vars(type(each)).get("shortcuts", ()) for each in (self, self.model, self.model.shocks))
        if all("logit derivatives" in each for each in promises):
            return linearise_logit(self.model, self.counts, layout, point)
        return super().linearise(layout, point)
