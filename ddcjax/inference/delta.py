"""Standard errors of targets, by the delta method."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ddcjax.errors import ConvergenceError, ValidityWarning, require_known, warn
from ddcjax.estimation.covariance import invert, standard_deviations
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.reestimation import Analysis, stamp_targets
from ddcjax.estimation.targets import not_finite
from ddcjax.inference.summaries import columns, critical_value
from ddcjax.runtime.compiling import compiled
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class DeltaMethod(Result):
    """The result of `delta_method`.

    Attributes:
        value: Each estimate and target.
        covariance: Their joint covariance, in the order of `labels`, from errors of the kind `errors`.
    """

    kind = "delta_method"

    value: Params
    covariance: Float[np.ndarray, "targets targets"]
    errors: str = eqx.field(static=True)

    @property
    def labels(self) -> list[str]:
        return Packing.of(self.value).labels

    @property
    def standard_error(self) -> Params:
        return Packing.of(self.value).unpack(standard_deviations(self.covariance))

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the normal confidence interval."""
        require_known(name, self.value, "target")
        margin = critical_value(level) * self.standard_error[name]
        return self.value[name] - margin, self.value[name] + margin

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        ends = [{name: self.interval(name)[side] for name in self.value} for side in (0, 1)]
        table = zip(("estimate", "std. error", "lower", "upper"), (self.value, self.standard_error, *ends), strict=True)
        return pd.DataFrame({key: columns(arrays) for key, arrays in table}, dtype=float).rename_axis("target")

    def title(self) -> str:
        return "Estimates and targets, with 95% intervals by the delta method"

    def notes(self) -> list[str]:
        return [f"Standard errors: {self.errors}."]

    def plot(self) -> "Figure":
        """Each estimate and target with its 95% interval."""
        return plot_intervals({"": self.to_frame()})


def delta_method(fit: Fit, targets: Any = None, *, errors: str | None = None) -> DeltaMethod:
    """The estimates and targets, with a covariance that treats each target as linear in the estimates.

    A target's own dependence on estimated transitions is left out; `bootstrap` includes it.

    Args:
        fit: The result of `estimate`.
        targets: Further quantities, as in `sensitivity`.
        errors: The kind of standard error. The default is the fit's.
    """
    require_fit(fit)
    errors, problem = fit.error_kind(errors), fit.problem
    analysis, packing, _ = stamp_targets(fit, targets, fit.stamped())
    layout = dataclasses.replace(fit.layout, sensitive=errors == "corrected")
    value, jacobian, hessian = jax.device_get(_expand(analysis, fit.point, layout))
    if names := not_finite(packing, value):
        raise ConvergenceError(f"At the estimates, a target is not finite or was not solved: {', '.join(names)}.")
    covariance = fit.covariance(errors)
    if layout.sensitive:
        # Fixed parameters with an error of their own move a target directly, as well as through the estimates.
        size, theirs = layout.free.size, np.asarray(problem.fixed_covariance)
        uncertain = [size + position for position in problem.uncertain_positions(layout.fixed)]
        shared = -invert(hessian[:, :size]) @ hessian[:, uncertain] @ theirs
        covariance = np.block([[covariance, shared], [shared.T, theirs]])
        jacobian = jacobian[:, [*range(size), *uncertain]]
    if fit.bound_message():
        warn(fit.bound_message(), ValidityWarning)
    elif names := not_finite(packing, jacobian.T):
        warn(f"{', '.join(names)} has no derivative at the estimates, and so no standard error.", ValidityWarning)
    with np.errstate(invalid="ignore"):
        covariance = jacobian @ covariance @ jacobian.T
    fingerprint = digest(analysis.fingerprint(fit.fingerprint), errors)
    return DeltaMethod(packing.unpack(value), covariance, errors, fingerprint=fingerprint)


@compiled(2)
def _expand(analysis: Analysis, point: Point, layout: Layout) -> tuple[Array, Array, Array | None]:
    targets, problem = analysis.open()
    starts = [equations.initial(layout.params(point)) for equations in targets.systems(problem)]
    expansion = targets.expand(problem, layout, point, problem.linearise(layout, point).tangents, starts)
    return expansion.value, expansion.jacobian, problem.approximate_hessian(layout, point) if layout.sensitive else None
