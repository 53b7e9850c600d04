"""A more general model by one step from a restricted estimate, and the score test (Jørgensen, 2021)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddcjax.errors import InputError
from ddcjax.estimation.covariance import invert, is_positive_definite, standard_deviations
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.gmm import matrices
from ddcjax.estimation.gmm.inference import ChiSquareTest, local_moments
from ddcjax.estimation.likelihood.ratio import Unrestricted
from ddcjax.estimation.sampling.designs import Moments
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class OneStep(Result):
    """The result of `one_step`.

    Attributes:
        params: The one-step estimates of the general model.
        restricted: The values from which the step was taken.
        standard_error: NaN if the moments' covariance is not known.
        test: The Lagrange multiplier test that the freed parameters have their fixed values, or None.
        remark: For a likelihood, which matrix the step took and the kind of error.
    """

    kind = "one_step"

    params: Params
    restricted: Params
    standard_error: Params
    test: ChiSquareTest | None
    remark: str = eqx.field(default="", static=True)

    def title(self) -> str:
        return "One-step estimates of the general model"

    def notes(self) -> list[str]:
        tested = [] if self.test is None else [self.test.sentence()]
        return [
            *tested,
            *[self.remark] * bool(self.remark),
            "The step is linear: after a long one, estimate the general model from here.",
        ]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        packing = Packing.of(self.params)
        columns = {"restricted": self.restricted, "one step": self.params, "std. error": self.standard_error}
        index = pd.Index(packing.labels, name="parameter")
        return pd.DataFrame({name: packing.pack(column) for name, column in columns.items()}, index)

    def plot(self) -> "Figure":
        """Each one-step estimate with its 95% interval, beside the value that it started from."""
        from ddcjax.runtime.display.figures import panels

        frame = self.to_frame()
        rows = range(len(frame))
        with panels(height=1.4 + 0.3 * len(frame)) as (figure, (axes,)):
            axes.errorbar(
                frame["one step"], rows, xerr=1.959964 * frame["std. error"], fmt="o", label="one step"
            )
            axes.plot(frame["restricted"], rows, "x", label="restricted")
            axes.set_yticks(rows, frame.index, parse_math=False)
            axes.set(title=self.title(), ylim=(len(frame) - 0.5, -0.5))
            axes.legend()
        return figure


class _Step(NamedTuple):
    step: Float[np.ndarray, " both"]
    covariance: Float[np.ndarray, "both both"] | None
    remark: str = ""


def one_step(fit: Fit, free: str | Sequence[str], *, errors: str | None = None) -> OneStep:
    """Estimate a more general model by one step from a fit, and test whether it is needed.

    For GMM the step is Gauss-Newton's, with the fit's weight. For a likelihood it is Newton's, H⁻¹s with s the
    score of the general model. With V the step's covariance, the score test is the step's squared length under
    V⁻¹ in the freed parameters. That is s'H⁻¹s for Hessian errors, and is robust as the kind of error is.

    Args:
        fit: The estimate of the restricted model, by GMM or by maximum likelihood.
        free: The fixed parameters that the general model estimates too. An entry of an array is named
            like "gamma[0]".
        errors: For a likelihood, the kind of standard error. The default is the fit's. With "opg", and wherever
            H is not positive definite, the scores' outer product stands in for H.
    """
    require_fit(fit)
    is_gmm = isinstance(fit.problem.sampling_design(), Moments)
    if not (is_gmm or fit.likelihood):
        raise InputError(
            f"one_step is for a fit by GMM or by maximum likelihood, not for {fit.estimator}. "
            "Write a log-likelihood as a Likelihood."
        )
    if np.any(fit.at_bound):
        raise InputError(f"one_step needs an interior estimate. {fit.bound_message()}")
    if is_gmm and errors is not None:
        raise InputError("errors is for a likelihood. For GMM they follow from the moments' covariance.")
    fixed, names = fit.layout.fixed, list(dict.fromkeys([free] if isinstance(free, str) else free))
    extra = Packing.of({name: fit.fixed.get(name, 0.0) for name in names})
    if not extra.size or len(set(extra.labels)) < extra.size:
        raise InputError("free must name at least one fixed parameter, and none twice.")
    freed = [fixed.position(label, "fixed parameter") for label in extra.labels]
    both = Packing(fit.layout.free.names + extra.names, fit.layout.free.shapes + extra.shapes)
    step, covariance, remark = (
        _gauss_newton(fit, freed, both) if is_gmm else _newton(fit, extra, both, errors)
    )
    start = np.concatenate([fit.point.free, np.asarray(fit.point.fixed)[freed]])
    deviations, test = np.full(both.size, np.nan), None
    if covariance is not None:
        deviations, last = standard_deviations(covariance), slice(-extra.size, None)
        precision = (matrices.inverse_covariance if is_gmm else invert)(covariance[last, last])
        test = ChiSquareTest(
            float(step[last] @ precision @ step[last]), extra.size, "Lagrange multiplier test"
        )
    fingerprint = digest(fit.fingerprint, "one step", names, *[remark] * bool(remark))
    moved, before, spread = map(both.unpack, (start + step, start, deviations))
    return OneStep(moved, before, spread, test, remark, fingerprint=fingerprint)


def _gauss_newton(fit: Fit, freed: list[int], both: Packing) -> _Step:
    local = local_moments(fit, freed)
    response = matrices.response_to_moments(local.jacobian, local.weight, both.labels)
    covariance = None if local.covariance is None else response @ local.covariance @ response.T
    return _Step(response @ local.moments, covariance)


def _newton(fit: Fit, extra: Packing, both: Packing, errors: str | None) -> _Step:
    errors = fit.error_kind(errors)
    names = {name if name in fit.fixed else name.partition("[")[0] for name in extra.names}
    general = Unrestricted(fit, names)
    kept = [general.layout.free.position(label, "parameter") for label in both.labels]
    gradient, information, parts = general.derivatives(fit.point, kept)
    if not np.isfinite(gradient).all():
        raise InputError(
            "The likelihood has a NaN or infinite derivative in a fixed parameter. Move it a little."
        )
    remark = f"Standard errors: {errors}."
    if errors == "opg" or not is_positive_definite(information):
        if errors != "opg":
            remark += " The Hessian is not positive definite here, so the scores' outer product stands in."
        information = general.outer_product(parts) if "opg" in fit.error_kinds() else information
    if not is_positive_definite(information):
        raise InputError(
            f"The general model is not identified at these values of {', '.join(extra.labels)}. Check that the model "
            "reads them, or free fewer."
        )
    return _Step(
        -invert(information) @ gradient, fit.problem.covariance(errors, information, parts, {}), remark
    )
