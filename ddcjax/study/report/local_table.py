"""Estimates, elasticities and the error of their linear prediction, as in Table 1 of Lau (2024)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddcjax.calibration.sweeps import sweep
from ddcjax.estimation.fit import Fit
from ddcjax.runtime.display.datasets import OnGrid
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PANELS = 12


class LocalTable(Result):
    """Each estimate and target at a few values of one fixed parameter.

    `error` is the percentage by which the linear prediction, one of `steps` away, exceeds the re-estimate.
    """

    kind = "local_table"

    values: Float[np.ndarray, " values"]
    steps: Float[np.ndarray, " steps"]
    estimate: Float[np.ndarray, "targets values"]
    standard_error: Float[np.ndarray, "targets values"]
    elasticity: Float[np.ndarray, "targets values"]
    error: Float[np.ndarray, "targets values steps"]
    labels: tuple[str, ...] = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    remarks: tuple[str, ...] = eqx.field(static=True)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {
            "estimate": self.estimate,
            "std. error": self.standard_error,
            "elasticity": self.elasticity,
        }
        columns |= {f"% error at {step:+g}": self.error[..., index] for index, step in enumerate(self.steps)}
        index = pd.MultiIndex.from_product([self.labels, self.values], names=["target", self.parameter])
        return pd.DataFrame({name: array.ravel() for name, array in columns.items()}, index)

    def on_grid(self) -> list[OnGrid]:
        axes = {"target": self.labels, self.parameter: self.values}
        return [
            OnGrid(axes, {}, self._named("estimate", "standard_error", "elasticity")),
            OnGrid(axes | {"step": self.steps}, {}, self._named("error")),
        ]

    def title(self) -> str:
        return f"Estimates and their elasticities in {self.parameter}"

    def notes(self) -> list[str]:
        meaning = (
            f"% error: the linear prediction against a re-estimate, after that change in {self.parameter}."
        )
        return [meaning] * bool(len(self.steps)) + list(self.remarks)

    def plot(self) -> "Figure":
        """The elasticity of the first twelve targets."""
        from ddcjax.runtime.display.figures import panels

        order = np.argsort(self.values)
        with panels(min(len(self.labels), _MOST_PANELS), height=2.2) as (figure, axes):
            for each, name, row in zip(axes, self.labels, self.elasticity, strict=False):
                each.plot(self.values[order], row[order], marker="o", markersize=4)
                each.set(xlabel=self.parameter, title=f"Elasticity of {name}")
                if row.min() > 0 and row.max() > 100 * row.min():
                    each.set_yscale("log")
        return figure


def with_steps(values: Sequence[float], steps: Sequence[float]) -> Float[np.ndarray, "values 1+steps"]:
    return np.add.outer(values, [0.0, *steps])


def local_table(
    fit: Fit, parameter: str, values: Sequence[float], steps: Sequence[float], targets: Any, **options: Any
) -> LocalTable:
    """Re-estimate at `values` and at each of `steps` from them. `options` are those of `sweep`."""
    points = with_steps(values, steps)
    path = sweep(fit, {parameter: points.ravel()}, targets, **options)
    packing = Packing.of({name: array[0] for name, array in path.value.items()})

    def table(arrays: dict[str, np.ndarray]) -> Float[np.ndarray, "targets values 1+steps"]:
        columns = np.hstack([array.reshape(points.size, -1) for array in arrays.values()])
        return columns.T.reshape(-1, *points.shape)

    name = parameter.partition("[")[0]
    entry = Packing.of({name: fit.fixed[name]}).labels.index(parameter)
    slopes = {
        target: row[name].reshape(*path.value[target].shape, -1)[..., entry]
        for target, row in path.derivative.items()
    }
    value, slope = table(path.value), table(slopes)[..., :1]
    with np.errstate(divide="ignore", invalid="ignore"):
        error = 100 * ((value[..., :1] + slope * np.array(steps)) / value[..., 1:] - 1)
        elasticity = np.where(value[..., 0] == 0, np.nan, slope[..., 0] * points[:, 0] / value[..., 0])
    failed, bounded = int(np.sum(~path.converged)), int(np.sum(path.at_bound))
    remarks = [f"{failed} of {points.size} re-estimates did not converge and hold NaN."] * bool(failed)
    remarks += [f"A bound is active in {bounded} of {points.size} re-estimates."] * bool(bounded)
    return LocalTable(
        values=points[:, 0],
        steps=np.array(steps, float),
        estimate=value[..., 0],
        standard_error=table(path.standard_error)[..., 0],
        elasticity=elasticity,
        error=error,
        labels=tuple(packing.labels),
        parameter=parameter,
        remarks=(f"Standard errors: {path.errors}.", *remarks),
        fingerprint=path.fingerprint,
    )
