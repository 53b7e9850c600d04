"""The least favourable distribution that attains a bound."""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddcjax.errors import InputError
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Certificate(Result):
    """Parameters and weighted points that attain a bound, so that plain NumPy can confirm it.

    Under `weights` the moments hold at `params` and the target equals `value`. The divergence of `weights`
    from `base_weights` is at most `delta`. `auxiliary` holds any value functions that the check needs.
    """

    kind: ClassVar[str] = "certificate"
    delta: float
    side: str
    value: float
    params: dict[str, Any]
    draws: Float[np.ndarray, "draws dimension"]
    base_weights: Float[np.ndarray, " draws"]
    weights: Float[np.ndarray, " draws"]
    auxiliary: dict[str, Any] = eqx.field(default_factory=dict)

    def covariance(self) -> Float[np.ndarray, "dimension dimension"]:
        """The covariance of the shocks under this distribution."""
        return np.atleast_2d(np.cov(self.draws.T, aweights=self.weights, ddof=0))

    def correlation(self) -> Float[np.ndarray, "dimension dimension"]:
        """The correlation of the shocks under this distribution."""
        covariance = self.covariance()
        deviation = np.sqrt(np.diag(covariance))
        with np.errstate(invalid="ignore"):
            return covariance / np.outer(deviation, deviation)

    def largest_correlation(self) -> float:
        """The correlation between two shocks that is furthest from zero, with its sign."""
        pairs = self.correlation()[np.triu_indices(self.draws.shape[1], 1)]
        return float(pairs[np.argmax(np.abs(pairs))]) if pairs.size else np.nan

    def cdf(self, at: Any, shock: Any = 0, *, base: bool = False) -> np.ndarray:
        """The distribution function of one shock, or of a combination: `shock=[-1, 1]` is U₁ − U₀."""
        values = self._combination(shock)
        order = np.argsort(values)
        total = np.concatenate([[0.0], np.cumsum((self.base_weights if base else self.weights)[order])])
        return total[np.searchsorted(values[order], at, side="right")]

    def _combination(self, shock: Any) -> np.ndarray:
        dimension = self.draws.shape[1]
        if isinstance(shock, int | np.integer) and 0 <= shock < dimension:
            return self.draws[:, shock]
        if np.shape(shock) == (dimension,):
            return self.draws @ np.asarray(shock, dtype=float)
        raise InputError(
            f"shock must be a position below {dimension} or {dimension} coefficients: {shock!r}."
        )

    def title(self) -> str:
        return f"Least favourable distribution: {self.side} bound {self.value:.6g} at delta = {self.delta:g}"

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        shocks = {f"shock {index}": column for index, column in enumerate(self.draws.T)}
        return pd.DataFrame(shocks | {"base_weight": self.base_weights, "weight": self.weights})

    def summary(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {}
        for prefix, weights in (("", self.weights), ("base ", self.base_weights)):
            columns[prefix + "mean"] = mean = weights @ self.draws
            columns[prefix + "variance"] = weights @ (self.draws - mean) ** 2
        return pd.DataFrame(columns).rename_axis("shock")

    def plot(self, shock: Any = None) -> "Figure":
        """The distribution function of each shock, or of one `shock` as in `cdf`, beside the base."""
        from ddcjax.runtime.display.figures import panels

        shocks = list(range(self.draws.shape[1])) if shock is None else [shock]
        with panels(len(shocks), columns=3) as (figure, axes):
            for each, axis in zip(shocks, axes, strict=True):
                draw_distributions(axis, [self], each)
        return figure


def draw_distributions(axis: "Axes", certificates: list[Certificate], shock: Any) -> None:
    """Draw the base distribution function and those of `certificates` on one panel."""
    first = certificates[0]
    values = first._combination(shock)
    ends = np.quantile(values, [5e-4, 1 - 5e-4], weights=first.base_weights, method="inverted_cdf")
    grid = np.linspace(ends[0], ends[1], 400)
    axis.plot(grid, first.cdf(grid, shock, base=True), color="black", linestyle="--", label="base")
    for each in certificates:
        axis.plot(grid, each.cdf(grid, shock), label=f"delta = {each.delta:g}")
    name = f"shock {shock}" if np.ndim(shock) == 0 else f"shocks weighted by {np.asarray(shock).tolist()}"
    axis.set(xlabel=name, ylabel="distribution function", title=f"{first.side.capitalize()} bound")
    axis.legend()
