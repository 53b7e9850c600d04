"""Tests of a GMM fit: of its over-identifying restrictions, and against a more general model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, chdtri

from ddcjax.errors import InputError
from ddcjax.estimation.covariance import standard_deviations
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.gmm import matrices
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.sampling.designs import Moments
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import Stamped, digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class LocalMoments(NamedTuple):
    """The moments at an estimate. `covariance` includes the error of uncertain fixed parameters."""

    moments: Float[np.ndarray, " moments"]
    jacobian: Float[np.ndarray, "moments params"]
    weight: Float[np.ndarray, "moments moments"]
    covariance: Float[np.ndarray, "moments moments"] | None


@compiled(2, 3)
def _expand(problem: Stamped[Any], point: Point, layout: Layout, fixed: tuple[int, ...]) -> dict[str, Any]:
    return problem.open().expand(layout, point, list(fixed))


def require_gmm(fit: Fit, analysis: str) -> None:
    require_fit(fit)
    if not isinstance(fit.problem.sampling_design(), Moments):
        raise InputError(f"{analysis} is for a GMM fit, not for {fit.estimator}.")
    if np.any(fit.at_bound):
        raise InputError(f"{analysis} needs an interior estimate. {fit.bound_message()}")


def local_moments(fit: Fit, freed: Sequence[int] = ()) -> LocalMoments:
    """The Jacobian covers the estimates, and then the fixed parameters at the positions `freed`."""
    design = fit.problem.sampling_design()
    uncertain = design.uncertain_positions(fit.layout.fixed)
    found = jax.device_get(_expand(fit.stamped(), fit.point, fit.layout, (*freed, *uncertain)))
    if not np.isfinite(found["jacobian"]).all():
        raise InputError(
            "The moments have a NaN or infinite derivative in a fixed parameter. Move it a little."
        )
    jacobian, others = np.split(found["jacobian"], [fit.layout.free.size + len(freed)], axis=1)
    # The old uncertainty about a parameter ends when it is estimated.
    others = others * ~np.isin(uncertain, freed)
    spread = found["covariance"]
    spread = None if spread is None else spread + others @ design.fixed_covariance @ others.T
    return LocalMoments(found["moments"], jacobian, found["weight"], spread)


class ChiSquareTest(Result):
    """A statistic that is chi-square in large samples if the hypothesis holds."""

    kind = "chi_square_test"

    statistic: float
    degrees_of_freedom: int
    name: str = eqx.field(static=True)

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.degrees_of_freedom, self.statistic))

    def sentence(self) -> str:
        return f"{self.name}: chi-square({self.degrees_of_freedom}) = {self.statistic:.4g}, p = {self.p_value:.3g}."

    def title(self) -> str:
        return self.name

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        row = {
            "statistic": self.statistic,
            "degrees of freedom": self.degrees_of_freedom,
            "p-value": self.p_value,
        }
        return pd.DataFrame([row])

    def plot(self) -> "Figure":
        """The p-value of every statistic, with this one marked."""
        from ddcjax.runtime.display.figures import panels

        grid = np.linspace(0, max(chdtri(self.degrees_of_freedom, 1e-3), 1.1 * self.statistic), 400)
        with panels() as (figure, (axes,)):
            axes.plot(grid, chdtrc(self.degrees_of_freedom, grid))
            axes.plot(self.statistic, self.p_value, "o")
            axes.set(xlabel="statistic", ylabel="p-value", title=self.sentence())
        return figure


def j_test(fit: Fit) -> ChiSquareTest:
    """Test the over-identifying restrictions of a GMM fit.

    The statistic is the least value of g'Ω⁻¹g, with g linear in the parameters about the estimates. It is
    Hansen's J when the weight is Ω⁻¹, and is valid for any other weight. Ω includes simulation error and
    the error of uncertain fixed parameters.
    """
    require_gmm(fit, "The J test")
    local = local_moments(fit)
    count, size = local.jacobian.shape
    if local.covariance is None:
        raise InputError("The J test needs the moments' sampling error. Give GMM data= or covariance=.")
    if count == size:
        raise InputError("The model is just identified: there are no further moments to test.")
    weight = matrices.inverse_covariance(local.covariance)
    step = matrices.response_to_moments(local.jacobian, weight, fit.labels) @ local.moments
    rest = local.moments + local.jacobian @ step
    return ChiSquareTest(
        float(rest @ weight @ rest), count - size, "J test", fingerprint=digest(fit.fingerprint, "J")
    )


class OneStep(Result):
    """The result of `one_step`.

    Attributes:
        params: The one-step estimates of the general model.
        restricted: The values from which the step was taken.
        standard_error: NaN if the moments' covariance is not known.
        test: The Lagrange multiplier test that the freed parameters have their fixed values, or None.
    """

    kind = "one_step"

    params: Params
    restricted: Params
    standard_error: Params
    test: ChiSquareTest | None

    def title(self) -> str:
        return "One-step estimates of the general model"

    def notes(self) -> list[str]:
        tested = [] if self.test is None else [self.test.sentence()]
        return [*tested, "The step is linear: after a long one, estimate the general model from here."]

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


def one_step(fit: Fit, free: str | Sequence[str]) -> OneStep:
    """Estimate a more general model by one Gauss-Newton step from a GMM fit, with the fit's weight.

    Args:
        fit: The estimate of the restricted model.
        free: The fixed parameters that the general model estimates too. An entry of an array is named
            like "gamma[0]".
    """
    require_gmm(fit, "one_step")
    fixed, names = fit.layout.fixed, list(dict.fromkeys([free] if isinstance(free, str) else free))
    extra = Packing.of({name: fit.fixed.get(name, 0.0) for name in names})
    if not extra.size or len(set(extra.labels)) < extra.size:
        raise InputError("free must name at least one fixed parameter, and none twice.")
    freed = [fixed.position(label, "fixed parameter") for label in extra.labels]
    both = Packing(fit.layout.free.names + extra.names, fit.layout.free.shapes + extra.shapes)
    local = local_moments(fit, freed)
    response = matrices.response_to_moments(local.jacobian, local.weight, both.labels)
    start, step = (
        np.concatenate([fit.point.free, np.asarray(fit.point.fixed)[freed]]),
        response @ local.moments,
    )
    errors, test = np.full(both.size, np.nan), None
    if local.covariance is not None:
        covariance, last = response @ local.covariance @ response.T, slice(-extra.size, None)
        errors = standard_deviations(covariance)
        statistic = step[last] @ matrices.inverse_covariance(covariance[last, last]) @ step[last]
        test = ChiSquareTest(float(statistic), extra.size, "Lagrange multiplier test")
    fingerprint = digest(fit.fingerprint, "one step", names)
    return OneStep(
        both.unpack(start + step), both.unpack(start), both.unpack(errors), test, fingerprint=fingerprint
    )
