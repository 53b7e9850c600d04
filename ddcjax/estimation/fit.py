"""An estimate."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.errors import InputError, ValidityWarning, require_known, warn
from ddcjax.estimation.covariance import Sample, standard_deviations
from ddcjax.estimation.exports import Objective
from ddcjax.estimation.linearisation import Layout, Point, multipliers_at
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Settings
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, Params, plain
from ddcjax.runtime.results import Result, live
from ddcjax.runtime.tracing import Stamped, stamp
from ddcjax_kernels.arrays import is_traced

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The kinds of standard error that take a row of weight w for w observations.
COUNTING_KINDS = ("hessian", "opg", "two-step")


class Fit(Result):
    """The result of `estimate`.

    Attributes:
        params: The estimates.
        fixed: The parameters that were held fixed.
        criterion: The minimised criterion.
        converged: Whether the first-order conditions hold at a strict local minimum.
        steps: The number of trial points.
        hessian: The criterion's exact Hessian, in the order of `labels`.
        at_bound: Which entries of the estimates lie on a bound, in the same order.
        message: Why the search failed, or "".
        errors: The default kind of standard error.
    """

    kind = "fit"

    params: Params
    fixed: Params
    criterion: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    hessian: Float[Array, "free free"]
    at_bound: Bool[Array, " free"]
    # JAX sorts the keys of a dict that passes through it, so the order is kept here.
    names: tuple[str, ...] = eqx.field(static=True)
    estimator: str = eqx.field(static=True)
    likelihood: bool = eqx.field(static=True)
    errors: str = eqx.field(static=True)
    message: str = eqx.field(static=True, default="")
    # A stored fit has no problem to compute these from, so they are filled in when it is saved.
    covariances: dict[str, Any] | None = eqx.field(default=None, repr=False)
    constraint_multipliers: Any = eqx.field(default=None, repr=False)
    remarks: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)
    problem: AbstractProblem = live()
    point: Point = live()
    settings: Settings = live()
    layout: Layout = live(static=True)
    program: str = live(static=True)

    @property
    def all_params(self) -> Params:
        return {**self.params, **self.fixed}

    @property
    def labels(self) -> list[str]:
        """One label per estimated number: the order of `hessian` and `covariance()`."""
        return self._packing.labels

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        if not self.likelihood:
            raise AttributeError(f"{self.estimator} is not a likelihood estimator; see `criterion`.")
        return -self.criterion

    @property
    def fixed_point(self) -> Any:
        """The solution of the constraint: the value function, for a dynamic model. None if there is none."""
        equations: Any = self.live_problem().equations()
        return equations.reported(self.all_params, self.point.state) if self.problem.reports_state() else None

    @property
    def multipliers(self) -> Float[np.ndarray, " state"] | None:
        """The Lagrange multipliers of the constraint v = f(v), or None if there is no constraint.

        Each is the fall in the criterion (the gain in log-likelihood) per unit added to that entry of f.
        """
        if self.problem is None or not self.problem.reports_state():
            return self.constraint_multipliers
        return plain(_multipliers(self.stamped(), self.point, self.layout))

    def objective(self) -> Objective:
        """The criterion with its gradient and Hessian, as NumPy functions for SciPy or optimagic."""
        return Objective(self.stamped(), self.point, self.layout, self.settings)

    def log_density(
        self, log_prior: Callable[[Params], Any] | None = None, *, scale: float | None = None
    ) -> Callable[[Any], Float[Array, ""]]:
        """A JAX function of the estimated parameters, for a sampler such as BlackJAX.

        It takes a dict like `params` or a vector, and gives -scale * criterion + log_prior(p). It is -inf
        outside the fit's bounds and where the model cannot be solved. `scale` is 1 for a likelihood.
        """
        if scale is None and not self.likelihood:
            raise InputError(
                f"The criterion of {self.estimator} is not known to be minus a log-likelihood. Give scale: 1 if it is, "
                "or the factor that makes -scale * criterion your quasi-log-likelihood."
            )
        return self.objective().log_density(log_prior, 1 if scale is None else scale)

    @property
    def sample(self) -> Sample:
        """The counts behind the estimate. There are no tables if its data are of another kind."""
        return self.live_problem().sampling_design().sample

    @property
    def _packing(self) -> Packing:
        return Packing.of({name: self.params[name] for name in self.names})

    def live_problem(self) -> AbstractProblem:
        if self.problem is None:
            raise InputError(
                "A loaded fit holds numbers, not the model's code. Call estimate again, from its params."
            )
        return self.problem

    def stamped(self) -> Stamped[AbstractProblem]:
        """The problem, ready for a compiled program, provided that it is still the one that was fitted."""
        stamped = stamp_problem(self.live_problem(), self.all_params)
        if self.program and stamped.key != self.program:
            raise InputError(
                "A function of this model has changed since the fit was made, or a variable that it reads has. "
                "Call estimate again."
            )
        return stamped

    def error_kinds(self) -> tuple[str, ...]:
        """The kinds of standard error that this fit offers."""
        return tuple(self.covariances) if self.covariances is not None else self.problem.covariance_kinds()

    def error_kind(self, kind: str | None) -> str:
        """`kind`, checked, or the default."""
        if kind == "cluster" and kind not in self.error_kinds():
            raise InputError(
                "Clustered errors need a panel with at least two units, not totals. Use 'sandwich'."
            )
        require_known(kind or self.errors, self.error_kinds(), "kind of standard error")
        if message := self._weights_message(kind or self.errors):
            warn(message, ValidityWarning)
        return kind or self.errors

    def _weights_message(self, kind: str) -> str:
        kinds = self.error_kinds()
        # Only weighted choices put a robust kind before these, and a loaded fit keeps that order.
        if kind not in COUNTING_KINDS or kinds[0] != "sandwich":
            return ""
        tables = () if self.problem is None else self.sample.tables.values()
        if tables and all(each.squared is None or (each.squared == each.total).all() for each in tables):
            return ""
        return (
            f"{kind!r} errors take a row of weight w for w observations, so they shrink as the weights grow. That is "
            "right only for frequency weights. With sampling or population weights use 'sandwich' or 'cluster'."
        )

    def covariance(self, kind: str | None = None) -> Float[np.ndarray, "free free"]:
        """The covariance of the estimates, in the order of `labels`. It is NaN if a bound is active.

        For a likelihood, "hessian" and "opg" (outer product of scores) take first stages as known.
        "two-step" adds their error to "hessian". "sandwich" and "cluster" (by unit) include it, and
        allow for a wrong model.
        """
        return self._covariance(self.error_kind(kind))

    def _covariance(self, kind: str) -> Float[np.ndarray, "free free"]:
        if self.covariances is not None:
            return self.covariances[kind]
        if is_traced(self.hessian):
            raise InputError("Standard errors are computed on the host. Under jit, invert `fit.hessian`.")
        if not self.converged or np.any(self.at_bound):
            return np.full(self.hessian.shape, np.nan)
        # Plain errors have the same parts for every kind, and so need only one compilation.
        shared = "sandwich" if "plain errors" in self.problem.shortcuts else kind
        parts = {} if kind == "hessian" else covariance_parts(self.stamped(), self.point, self.layout, shared)
        return self.problem.covariance(kind, np.asarray(self.hessian), jax.device_get(parts), {})

    def standard_errors(self, kind: str | None = None) -> Params:
        """The standard error of each estimate. See `covariance` for the kinds."""
        return self._packing.unpack(standard_deviations(self.covariance(kind)))

    def stored_fields(self) -> dict[str, Any]:
        covariances = {kind: self._covariance(kind) for kind in self.error_kinds()}
        computed = {"constraint_multipliers": self.multipliers, "remarks": self._remarks()}
        return super().stored_fields() | {"covariances": covariances} | computed

    def _remarks(self) -> tuple[str, ...]:
        return self.remarks if self.problem is None else tuple(self.problem.notes(self))

    def to_frame(self, errors: str | None = None) -> "pd.DataFrame":
        import pandas as pd

        columns = {
            "estimate": self._packing.pack(self.params),
            "std. error": standard_deviations(self.covariance(errors)),
        }
        return pd.DataFrame(columns, index=pd.Index(self.labels, name="parameter"))

    def title(self) -> str:
        return f"{self.estimator} estimates" + ("" if self.converged else " (NOT CONVERGED)")

    def notes(self) -> list[str]:
        fixed = Packing.of(self.fixed)
        held = ", ".join(
            f"{label} = {value:.10g}"
            for label, value in zip(fixed.labels, fixed.pack(self.fixed), strict=True)
        )
        value = (
            f"Log-likelihood {-self.criterion:.6f}" if self.likelihood else f"Criterion {self.criterion:.6g}"
        )
        lines = [f"{value}. Standard errors: {self.errors}.", held and f"Fixed: {held}.", *self._remarks()]
        cautions = [self._weights_message(self.errors), self.bound_message(), self.message]
        return [line for line in lines + cautions if line]

    def bound_message(self) -> str:
        """A sentence that names the estimates on a bound, or ""."""
        names = [label for label, active in zip(self.labels, self.at_bound, strict=True) if active]
        return (
            f"A bound is active for {', '.join(names)}, so standard errors and derivatives are not valid."
            * bool(names)
        )

    def plot(self) -> "Figure":
        """Each estimate with its 95% interval."""
        from ddcjax.runtime.display.figures import panels

        frame = self.to_frame()
        with panels(height=1.2 + 0.3 * len(frame)) as (figure, (axes,)):
            axes.errorbar(frame["estimate"], range(len(frame)), xerr=1.959964 * frame["std. error"], fmt="o")
            axes.set_yticks(range(len(frame)), frame.index, parse_math=False)
            axes.set(title=self.title(), ylim=(len(frame) - 0.5, -0.5), xlabel="estimate and 95% interval")
        return figure


def stamp_problem(problem: AbstractProblem, params: Params) -> Stamped[AbstractProblem]:
    return stamp(problem, lambda each, at: each.probe(at), params)


def require_fit(fit: Any) -> None:
    """Raise unless `fit` is a converged fit that still has its problem."""
    if not isinstance(fit, Fit):
        raise InputError(f"The first argument must be the result of estimate, not a {type(fit).__name__}.")
    fit.live_problem()
    if not is_traced(fit.converged) and not fit.converged:
        raise InputError(f"The fit did not converge, so no analysis of it is valid. {fit.message}")


@compiled(2, 3)
def covariance_parts(
    problem: Stamped[AbstractProblem], point: Point, layout: Layout, kind: str
) -> dict[str, Array]:
    return problem.open().covariance_parts(kind, layout, point)


@compiled(2)
def _multipliers(stamped: Stamped[AbstractProblem], point: Point, layout: Layout) -> Float[Array, " state"]:
    problem, params = stamped.open(), layout.params(point)
    jacobian = problem.equations().factorise(params, point.state)  # type: ignore[union-attr]
    return multipliers_at(problem, params, point.state, jacobian)
