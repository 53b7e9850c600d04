"""Several fits side by side."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ddcjax.errors import InputError
from ddcjax.estimation.covariance import standard_deviations
from ddcjax.estimation.fit import Fit
from ddcjax.inference.replication.summaries import MOST_PANELS, columns, critical_value
from ddcjax.runtime.display import numerals
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Comparison(Result):
    """The result of `compare`.

    Attributes:
        value: Each parameter in each fit, or NaN where the fit has no such parameter.
        standard_error: NaN where the parameter is not estimated.
        estimated: Whether the fit estimates the parameter.
        criterion: Each fit's minimised criterion, which is minus a log-likelihood where `likelihood` holds.
        labels, fits: The names of the rows and of the columns.
        errors: Each fit's kind of standard error.
    """

    kind = "comparison"

    value: Float[np.ndarray, "params fits"]
    standard_error: Float[np.ndarray, "params fits"]
    estimated: Bool[np.ndarray, "params fits"]
    criterion: Float[np.ndarray, " fits"]
    likelihood: Bool[np.ndarray, " fits"]
    converged: Bool[np.ndarray, " fits"]
    labels: tuple[str, ...] = eqx.field(static=True)
    fits: tuple[str, ...] = eqx.field(static=True)
    estimators: tuple[str, ...] = eqx.field(static=True)
    errors: tuple[str, ...] = eqx.field(static=True)
    remarks: tuple[str, ...] = eqx.field(static=True)

    def to_frame(self) -> "pd.DataFrame":
        """The numbers: a row for each parameter, and two columns for each fit."""
        import pandas as pd

        cells = np.stack([self.value, self.standard_error], axis=-1).reshape(len(self.labels), -1)
        heads = pd.MultiIndex.from_product([self.fits, ["estimate", "std. error"]], names=["fit", None])
        return pd.DataFrame(cells, pd.Index(self.labels, name="parameter"), heads)

    def summary(self, digits: int = 5) -> "pd.DataFrame":
        """The table as a paper prints it: text, with each standard error in brackets under its estimate."""

        def write(number: float, form: str) -> str:
            return format(number, form).removesuffix(".")

        form = f"#.{digits}g"
        return self._stacked(
            lambda value, error: (write(value, form), f"({write(error, form)})"), write, digits
        )

    def journal_frame(self, digits: int) -> "pd.DataFrame":
        return self._stacked(partial(numerals.with_error, digits=digits), numerals.formatted, digits + 2)

    def _stacked(
        self, pair: Callable[[float, float], tuple[Any, Any]], write: Callable[[float, str], Any], digits: int
    ) -> "pd.DataFrame":
        """`pair` gives the cells of an estimate and its error, and `write` that of a number in a format."""
        import pandas as pd

        def cells_of(value: float, error: float, estimated: bool) -> tuple[Any, Any]:
            if estimated:
                return pair(value, error)
            return ("", "") if np.isnan(value) else (write(value, ".10g"), "(fixed)")

        rows: list[tuple[str, Sequence[Any]]] = []
        for label, values, errors, estimated in zip(
            self.labels, self.value, self.standard_error, self.estimated, strict=True
        ):
            cells = [cells_of(*each) for each in zip(values, errors, estimated, strict=True)]
            rows += zip((label, ""), zip(*cells, strict=True), strict=True)
        totals = (
            ("Log-likelihood", -self.criterion, self.likelihood, ".3f"),
            ("Criterion", self.criterion, ~self.likelihood, f".{digits}g"),
        )
        for label, values, shown, form in totals:
            if shown.any():
                rows.append(
                    (
                        label,
                        [
                            write(value, form) if each else ""
                            for value, each in zip(values, shown, strict=True)
                        ],
                    )
                )
        if self.estimators != self.fits:
            rows.append(("Estimator", self.estimators))
        rows.append(("Standard errors", self.errors))
        if not self.converged.all():
            rows.append(("Converged", ["yes" if each else "NO" for each in self.converged]))
        return pd.DataFrame([list(row) for _, row in rows], [label for label, _ in rows], list(self.fits))

    def title(self) -> str:
        return "Estimates, with standard errors in brackets"

    def notes(self) -> list[str]:
        return list(self.remarks)

    def plot(self) -> "Figure":
        """The first twelve estimated parameters, with each fit's 95% interval."""
        from ddcjax.runtime.display.figures import panels

        rows, places = np.flatnonzero(self.estimated.any(axis=1))[:MOST_PANELS], range(len(self.fits))
        with panels(len(rows), height=0.9 + 0.3 * len(self.fits)) as (figure, axes):
            for each, row in zip(axes, rows, strict=True):
                each.errorbar(
                    self.value[row], places, xerr=critical_value(0.95) * self.standard_error[row], fmt="o"
                )
                each.set_yticks(places, self.fits, parse_math=False)
                each.set(title=self.labels[row], ylim=(len(self.fits) - 0.5, -0.5))
        return figure


def compare(fits: Mapping[str, Fit] | Sequence[Fit], *, errors: str | None = None) -> Comparison:
    """Put fits side by side, to print, to write with `to_latex()`, or as a data frame.

    Args:
        fits: A dict of column headings and fits, or a list of fits. Loaded fits will do.
        errors: One kind of standard error for all. The default is each fit's own.
    """
    if isinstance(fits, list | tuple):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError(
            "fits must be a list of results of estimate, or a dict such as {'linear': fit, ...}."
        )
    kinds, spreads, remarks = [], [], []
    for heading, fit in fits.items():
        try:
            kinds.append(fit.error_kind(errors))
        except InputError as error:
            raise InputError(f"In the fit {heading!r}: {error}") from None
        spreads.append(dict(zip(fit.labels, standard_deviations(fit.covariance(kinds[-1])), strict=True)))
        remarks += [f"{heading}: {line}" for line in (fit.message, fit.bound_message()) if line]
    values = [columns(fit.all_params) for fit in fits.values()]
    labels = tuple(dict.fromkeys(label for each in (*spreads, *values) for label in each))
    return Comparison(
        value=np.array([[each.get(label, np.nan) for each in values] for label in labels], float),
        standard_error=np.array([[each.get(label, np.nan) for each in spreads] for label in labels]),
        estimated=np.array([[label in each for each in spreads] for label in labels]),
        criterion=np.array([fit.criterion for fit in fits.values()]),
        likelihood=np.array([fit.likelihood for fit in fits.values()]),
        converged=np.array([fit.converged for fit in fits.values()]),
        labels=labels,
        fits=tuple(map(str, fits)),
        estimators=tuple(fit.estimator for fit in fits.values()),
        errors=tuple(kinds),
        remarks=tuple(remarks),
        fingerprint=digest([(str(heading), fit.fingerprint) for heading, fit in fits.items()], kinds),
    )
