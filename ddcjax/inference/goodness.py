"""Observed against predicted choices."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ddcjax.errors import InputError
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.inference.fitted import fitted_probabilities, require_choices
from ddcjax.inference.replication.summaries import MOST_PANELS, critical_value
from ddcjax.runtime.packing import as_count
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_GROUPS, _MOST_TICKS = 10, 12


class GoodnessOfFit(Result):
    """The result of `goodness_of_fit`. Groups that the data never visit are left out.

    Attributes:
        observed: How often each action is chosen in each group of states.
        predicted: How often the model expects it, given the visits to each state.
        variance: The variance of `observed` about `predicted`, if the estimates were the truth.
    """

    kind = "goodness_of_fit"

    observed: Float[np.ndarray, "groups actions"]
    predicted: Float[np.ndarray, "groups actions"]
    variance: Float[np.ndarray, "groups actions"]
    groups: tuple[str, ...] = eqx.field(static=True)
    actions: tuple[str, ...] = eqx.field(static=True)

    @property
    def residual(self) -> Float[np.ndarray, "groups actions"]:
        """Observed less predicted, in standard deviations. It is 0 where the choice is certain and is made."""
        gap = self.observed - self.predicted
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(gap == 0, 0, gap / np.sqrt(self.variance))

    @property
    def _shown(self) -> range:
        """Of two actions, the first only mirrors the second."""
        return range(len(self.actions) == 2, len(self.actions))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each action and group."""
        import pandas as pd

        visits = np.broadcast_to(self.observed.sum(axis=1, keepdims=True), self.observed.shape)
        table = {
            "choices": visits,
            "observed": self.observed,
            "predicted": self.predicted,
            "observed share": self.observed / visits,
            "predicted share": self.predicted / visits,
            "residual": self.residual,
        }
        index = pd.MultiIndex.from_product([self.actions, self.groups], names=["action", "states"])
        return pd.DataFrame({key: cells.T.ravel() for key, cells in table.items()}, index)

    def summary(self) -> "pd.DataFrame":
        return self.to_frame().iloc[self._shown.start * len(self.groups) :]

    def title(self) -> str:
        return "Observed and predicted choices"

    def notes(self) -> list[str]:
        return [
            "A residual is in standard deviations. It is about normal only where five or more choices are predicted."
        ]

    def plot(self) -> "Figure":
        """Each action's observed and predicted shares, and the range that chance gives 95% of the time."""
        from ddcjax.runtime.display.figures import panels

        visits, places = self.observed.sum(axis=1), np.arange(len(self.groups))
        ticks, shown = places[:: -(-len(places) // _MOST_TICKS)], self._shown[:MOST_PANELS]
        with panels(len(shown), height=3.2) as (figure, axes):
            for each, action in zip(axes, shown, strict=True):
                share = self.predicted[:, action] / visits
                margin = critical_value(0.95) * np.sqrt(self.variance[:, action]) / visits
                low, high = np.clip([share - margin, share + margin], 0, 1)
                each.fill_between(places, low, high, alpha=0.15, linewidth=0, label="95% range")
                each.plot(places, share, ".-", color="C0", label="predicted")
                each.plot(places, self.observed[:, action] / visits, "o", color="C1", label="observed")
                each.set_xticks(
                    ticks, [self.groups[at] for at in ticks], rotation=45, ha="right", parse_math=False
                )
                each.set(title=self.actions[action], xlabel="states", ylabel="share of choices")
            axes[0].legend()
        return figure


def goodness_of_fit(fit: Fit, *, groups: Any = _GROUPS) -> GoodnessOfFit:
    """Compare the choices in the data with those of the model, solved at the estimates.

    Args:
        fit: The result of `estimate`, for a dynamic model.
        groups: How many runs of neighbouring states to form, from the lowest visited state to the highest.
            Or one label for each state, such as a column of `panel.state_variables`.
    """
    require_fit(fit)
    counts = require_choices(fit, "A table of fit")
    member, labels = _grouped(groups, counts.total.sum(axis=1) > 0)
    probabilities = fitted_probabilities(fit)
    squares = counts.total if counts.squared is None else counts.squared
    tables = (
        counts.total,
        counts.total.sum(axis=1, keepdims=True) * probabilities,
        squares.sum(axis=1, keepdims=True) * probabilities * (1 - probabilities),
    )
    sums = np.array([[np.bincount(member, column, len(labels)) for column in table.T] for table in tables])
    visited = np.flatnonzero(sums[0].any(axis=0))
    observed, predicted, variance = sums.swapaxes(1, 2)[:, visited]
    return GoodnessOfFit(
        observed,
        predicted,
        variance,
        tuple(labels[at] for at in visited),
        fit.problem.dynamic_model().actions,  # type: ignore[union-attr]
        fingerprint=digest(fit.fingerprint, member, labels),
    )


def _grouped(groups: Any, visited: np.ndarray) -> tuple[Int[np.ndarray, " states"], list[str]]:
    """Each state's group, and the groups' labels."""
    states = np.arange(len(visited))
    if np.isscalar(groups):
        span = states[states[visited][0] : states[visited][-1] + 1]
        runs = np.array_split(span, min(as_count(groups, "groups"), len(span)))
        member = np.searchsorted([run[0] for run in runs[1:]], states, side="right")
        return member, [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    import pandas as pd

    given = np.asarray(groups, object)
    if given.shape != states.shape or pd.isna(given).any():
        raise InputError(
            f"groups must be a number of groups, or one label for each of the {len(states)} states."
        )
    member, labels = pd.factorize(given)
    return member, list(map(str, labels))
