"""The efficient pseudo-likelihood estimator of Dearing and Blevins (2025)."""

from typing import Any

from ddcjax.dynamic.choice_model import ChoiceModel
from ddcjax.estimation.likelihood.pseudo import BestResponse, NewtonStep
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.search import Settings
from ddcjax.estimation.two_step.npl import NPL, Progress


class EPL(NPL):
    """Take the two-step estimate. Then maximise the likelihood of one Newton step on the model's equations, and repeat.

    The limit solves the likelihood equations, which is checked, so its derivatives and errors are those of `NFXP`.
    It is reached at unstable equilibria too, where `NPL` fails. The arguments are as in `CCP`.
    """

    shortcuts = ("plain errors",)

    def __init__(
        self,
        model: ChoiceModel,
        data: Any,
        *,
        first_stage: Any = "frequency",
        features: Any = None,
        degree: int | None = None,
    ) -> None:
        super().__init__(model, data, first_stage=first_stage, features=features, degree=degree)

    @property
    def likelihood(self) -> bool:  # type: ignore[override]
        return True

    def name(self) -> str:
        return "EPL"

    def _begun(self, blank: Progress, layout: Layout, settings: Settings) -> Progress:
        return self._advance(BestResponse(self.model, self.counts, blank.beliefs), blank, layout, settings)

    def _next_step(self, now: Progress, layout: Layout) -> NewtonStep:
        point: Point = now.outcome.point
        return NewtonStep(self.model, self.counts, layout.params(point), now.values)
