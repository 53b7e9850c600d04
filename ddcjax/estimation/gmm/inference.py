"""A GMM fit: its moments near the estimate, and the test of its over-identifying restrictions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, chdtri

from ddcjax.errors import InputError
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.gmm import matrices
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.sampling.designs import Moments
from ddcjax.runtime.compilation.compiling import compiled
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
