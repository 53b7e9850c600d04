"""Sensitivity of a GMM estimate to its moments (Andrews, Gentzkow and Shapiro 2017)."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.errors import ConvergenceError, InputError
from ddcjax.estimation.batch.reestimation import Analysis, stamp_targets
from ddcjax.estimation.fit import Fit
from ddcjax.estimation.gmm.inference import local_moments, require_gmm
from ddcjax.estimation.gmm.matrices import response_to_moments
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.targets import not_finite
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, Params, as_numbers, plain
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PANELS = 12


class MomentSensitivity(Result):
    """The result of `moment_sensitivity`.

    Attributes:
        value: Each estimate and target.
        derivative: `derivative[target]`, its change per unit added to each moment. Moments are the last axis.
        moment_errors: The standard error of each moment, or None if that is not known.
    """

    kind = "moment_sensitivity"

    value: Params
    derivative: Params
    moment_errors: Float[np.ndarray, " moments"] | None

    @property
    def standardised(self) -> Params:
        """The change in each target when a moment rises by one standard error."""
        if self.moment_errors is None:
            raise InputError("The moments' standard errors are not known. Give GMM data= or covariance=.")
        return {name: row * self.moment_errors for name, row in self.derivative.items()}

    def bias(self, shift: Any) -> Params:
        """The first-order bias in each target, if the moments equal `shift` at the true parameters."""
        shift, count = as_numbers(shift, "shift"), next(iter(self.derivative.values())).shape[-1]
        if shift.shape != (count,):
            raise InputError(
                f"shift has shape {shift.shape}. Give one number for each of the {count} moments."
            )
        return {name: plain(row @ shift) for name, row in self.derivative.items()}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        rows = np.concatenate(
            [self.derivative[name].reshape(np.size(each), -1) for name, each in self.value.items()]
        )
        return pd.DataFrame(rows.T, columns=Packing.of(self.value).labels).rename_axis(index="moment")

    def title(self) -> str:
        return "Change in each estimate and target per unit added to a moment"

    def plot(self) -> "Figure":
        """A bar per moment, for the first twelve targets."""
        from ddcjax.runtime.display.figures import panels

        frame = self.to_frame().iloc[:, :_MOST_PANELS]
        with panels(frame.shape[1]) as (figure, axes):
            for each, (label, column) in zip(axes, frame.items(), strict=True):
                each.bar(frame.index, column)
                each.set(xlabel="moment", title=f"Sensitivity of {label}")
                each.locator_params(axis="x", integer=True)
        return figure


def moment_sensitivity(fit: Fit, targets: Any = None) -> MomentSensitivity:
    """Which moments drive a GMM estimate: Λ = -(G'WG)⁻¹G'W, carried on to the targets by the chain rule.

    Args:
        fit: The result of estimating a `GMM` problem.
        targets: Further quantities, as in `sensitivity`.
    """
    require_gmm(fit, "moment_sensitivity")
    local = local_moments(fit)
    analysis, packing, _ = stamp_targets(fit, targets, fit.stamped())
    value, slopes = jax.device_get(_targets(analysis, fit.point, fit.layout))
    if names := not_finite(packing, value + slopes.sum(axis=1)):
        raise ConvergenceError(
            f"At the estimates, a target or its derivative is not finite: {', '.join(names)}."
        )
    derivative = slopes @ response_to_moments(local.jacobian, local.weight, fit.labels)
    return MomentSensitivity(
        value=packing.unpack(value),
        derivative=packing.unpack(derivative, axis=0),
        moment_errors=None if local.covariance is None else np.sqrt(np.diag(local.covariance)),
        fingerprint=analysis.fingerprint(fit.fingerprint, "moments"),
    )


@compiled(2)
def _targets(analysis: Analysis, point: Point, layout: Layout) -> tuple[Array, Array]:
    targets, problem = analysis.open()
    return targets.expand(problem, layout, point, jnp.zeros((layout.free.size, len(point.state))), [])[:2]
