"""The estimates of a Monte Carlo study, and what they say of the estimator."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from ddcjax.errors import require_known
from ddcjax.inference.replication.bootstrap_result import draw_histogram
from ddcjax.inference.replication.summaries import (
    MOST_PANELS,
    columns,
    critical_value,
    failure_notes,
    over_replicates,
    percent,
)
from ddcjax.runtime.display.datasets import OnGrid
from ddcjax.runtime.packing import Params
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class MonteCarlo(Result):
    """The result of `monte_carlo`. Each statistic is a dict by target, over the data sets that converged.

    Attributes:
        value: Each estimate and target, with the data sets first. One that failed holds NaN.
        value_error: Their standard errors, of the kind `errors`.
        truth: What they estimate.
        converged: Whether the estimate meets the first-order conditions at a strict minimum.
        at_bound: Whether a bound is active in it. It then has no standard error.
        design: What a data set is, in words.
    """

    kind = "monte_carlo"

    value: Params
    value_error: Params
    truth: Params
    converged: Bool[np.ndarray, " datasets"]
    at_bound: Bool[np.ndarray, " datasets"]
    estimator: str = eqx.field(static=True)
    design: str = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    errors: str = eqx.field(static=True)

    @property
    def bias(self) -> Params:
        return {
            name: over_replicates(np.nanmean, draws - self.truth[name]) for name, draws in self.value.items()
        }

    @property
    def spread(self) -> Params:
        """The standard deviation of the estimates."""
        return {name: over_replicates(np.nanstd, draws, ddof=1) for name, draws in self.value.items()}

    @property
    def root_mean_squared_error(self) -> Params:
        squares = {name: (draws - self.truth[name]) ** 2 for name, draws in self.value.items()}
        return {name: np.sqrt(over_replicates(np.nanmean, each)) for name, each in squares.items()}

    @property
    def mean_standard_error(self) -> Params:
        return {name: over_replicates(np.nanmean, errors) for name, errors in self.value_error.items()}

    def coverage(self, level: float = 0.95) -> Params:
        """The share of normal intervals that hold the truth, among the data sets that give an interval."""
        shares = {}
        for name, draws in self.value.items():
            slack = critical_value(level) * self.value_error[name] - np.abs(draws - self.truth[name])
            shares[name] = over_replicates(np.nanmean, np.where(np.isfinite(slack), slack >= 0, np.nan))
        return shares

    def to_frame(self) -> "pd.DataFrame":
        """Every estimate and standard error, with a row per data set."""
        import pandas as pd

        parts = {
            "estimate": columns(self.value, 1),
            "std. error": columns(self.value_error, 1),
            "status": {"converged": self.converged, "at bound": self.at_bound},
        }
        return pd.concat({key: pd.DataFrame(part) for key, part in parts.items()}, axis=1).rename_axis(
            "data set"
        )

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        import pandas as pd

        table = {
            "truth": self.truth,
            "bias": self.bias,
            "spread": self.spread,
            "RMSE": self.root_mean_squared_error,
            "mean std. error": self.mean_standard_error,
            f"{percent(level)} coverage": self.coverage(level),
        }
        return pd.DataFrame({key: columns(each) for key, each in table.items()}, dtype=float).rename_axis(
            "target"
        )

    def on_grid(self) -> list[OnGrid]:
        others = self._named("value_error", "converged", "at_bound")
        axes = {"dataset": np.arange(len(self.converged))}
        return [OnGrid(axes, self.value, others), OnGrid({}, {}, self._named("truth"))]

    def title(self) -> str:
        return f"Monte Carlo study of {self.estimator}: {len(self.converged):,} data sets {self.design}"

    def notes(self) -> list[str]:
        notes = [
            f"Standard errors: {self.errors}.",
            *failure_notes(self.converged, self.at_bound, self.value, "data sets"),
        ]
        for name, errors in self.value_error.items():
            missing = (
                (np.isfinite(self.value[name]) & ~np.isfinite(errors)).reshape(len(errors), -1).any(axis=1)
            )
            if missing.any():
                notes.append(
                    f"{name} has no standard error in {missing.sum():,} data sets, which coverage leaves out."
                )
        if count := self.converged.sum():
            margin = critical_value(0.95) / np.sqrt(count)
            notes.append(
                f"Chance alone moves a bias by up to {margin:.2g} spreads, and a coverage of 0.95 by up to "
                f"{margin * np.sqrt(0.95 * 0.05):.2g}, 19 times in 20."
            )
        return notes

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """Each target's histogram, with the truth marked. By default the first twelve are drawn."""
        from ddcjax.runtime.display.figures import panels

        chosen = [names] if isinstance(names, str) else list(names or self.value)
        for name in chosen:
            require_known(name, self.value, "target")
        draws, truth = columns({name: self.value[name] for name in chosen}, 1), columns(self.truth)
        labels = list(draws)[: None if names else MOST_PANELS]
        with panels(len(labels)) as (figure, axes):
            for each, label in zip(axes, labels, strict=True):
                draw_histogram(each, draws[label], truth[label].item(), "truth")
                each.set(title=label)
            axes[0].legend()
        return figure
