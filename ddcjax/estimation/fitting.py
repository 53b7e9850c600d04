"""Estimating a problem."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ddcjax.errors import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    ValidityWarning,
    require_known,
    warn,
)
from ddcjax.estimation.covariance import standard_deviations
from ddcjax.estimation.fit import Fit, stamp_problem
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Outcome, Settings, Status
from ddcjax.estimation.watching import watching
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, as_count, as_numbers, as_params, plain
from ddcjax.runtime.tracing import Stamped
from ddcjax_kernels.arrays import frozen, is_traced
from ddcjax_kernels.linalg.factors import factorise_dense
from ddcjax_kernels.linalg.roots import implicit

# With a larger standard error, a 95% interval for beta is more than half as wide as [0, 1].
_WEAK_BETA_ERROR = 0.125
_BETA_ADVICE = (
    " Choices reveal beta only through states that differ in their future but not in their utility, or through "
    "the form given to utility. See profile_likelihood, or fix beta and sweep it."
)


def estimate(
    problem: AbstractProblem,
    start: Mapping[str, Any],
    fixed: Mapping[str, Any] | None = None,
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    solver: Any = None,
    tolerance: float = 1e-9,
    max_steps: int = 300,
    throw: bool = True,
    progress: bool | None = None,
) -> Fit:
    """Estimate the parameters in `start`, holding those in `fixed`. A value may be a number or an array.

    Under `jit`, `vmap` and `grad` the estimate is a differentiable function of `fixed` and of the
    data, and a failure holds NaN with `converged` false.

    Args:
        problem: An estimator, such as `NFXP(model, panel)`.
        start: The estimated parameters and where their search starts.
        fixed: The other parameters.
        bounds: (lower, upper) for any estimated parameter, with None for an open side.
        solver: A minimiser to use in place of Newton's method in a trust region: an Optimistix one, such
            as `optimistix.BFGS(rtol=1e-9, atol=1e-9)`, or a class from jaxopt, such as `jaxopt.LBFGSB`, with
            any options in a `functools.partial`. Its answer must pass the same test of convergence.
        tolerance: The largest relative Newton step at which the search ends.
        max_steps: The most trial points.
        throw: Whether a failure raises `ConvergenceError`. If not, it warns and returns the last point.
        progress: Whether to show the search's progress. By default a fit that takes over two seconds does, on
            a terminal or in a notebook.
    """
    if not isinstance(problem, AbstractProblem):
        raise InputError(
            f"problem must be an estimator, such as NFXP(model, panel), not a {type(problem).__name__}."
        )
    start, fixed = as_params(start, "start"), as_params({} if fixed is None else fixed, "fixed")
    if not Packing.of(start).size:
        raise InputError("start is empty: name at least one parameter to estimate.")
    if both := sorted(start.keys() & fixed.keys()):
        raise InputError(f"{both[0]!r} is in both start and fixed. A parameter is either estimated or fixed.")
    if not as_numbers(tolerance, "tolerance") > 0:
        raise InputError(f"tolerance must be positive, not {tolerance}.")
    problem, start = problem.prepared(start, fixed)
    layout = Layout(Packing.of(start), Packing.of(fixed))
    params, problem = start | fixed, problem.estimating(layout.free)
    stamped = stamp_problem(problem, params)
    problem.check(params)
    limits = _box(layout.free, start, problem.natural_bounds(), bounds or {})
    settings = Settings(*limits, np.float64(tolerance), np.int64(as_count(max_steps, "max_steps")))  # type: ignore[arg-type]
    point = Point(layout.free.pack(start), layout.fixed.pack(fixed), problem.initial_state(params))

    def search(start: Point, limits: Settings = settings) -> Outcome:
        return program(frozen(stamped), frozen(start), limits, layout)

    shortfall, cautions = "", list[str]()
    with watching(run_search, stamped, point, progress) as program:
        if solver is not None:
            from ddcjax.estimation.newton.solvers import search_with

            outcome, shortfall = search_with(solver, frozen(stamped), frozen(point), settings, layout, search)
        else:
            outcome, problem = problem.best_search(search, layout, point, settings)
    traced = is_traced((stamped, point, outcome))
    if traced:
        outcome, message = _differentiable(problem, layout, point.fixed, frozen(outcome)), ""
    else:
        outcome = jax.device_get(outcome)
        message = shortfall or _explain(outcome, layout.free, _is_beta(problem, layout.free))
        if outcome.status != Status.BAD_START:
            cautions = problem.cautions(layout.params(outcome.point), outcome.point.state, not message)
            message = " ".join([message, *cautions]) if message else ""
    problem = problem.at_estimate(*frozen((layout.params(outcome.point), outcome.point.state)))
    labels = layout.free.labels, layout.fixed.labels
    fit = Fit(
        params=layout.free.unpack(outcome.point.free),
        fixed={name: plain(value) for name, value in fixed.items()},
        criterion=plain(outcome.criterion),
        converged=outcome.status == Status.CONVERGED if traced else bool(outcome.status == Status.CONVERGED),  # type: ignore[arg-type]
        steps=plain(outcome.steps),
        hessian=(outcome.hessian + outcome.hessian.T) / 2,
        at_bound=outcome.at_bound,
        names=layout.free.names,
        estimator=problem.name(),
        likelihood=problem.likelihood,
        errors=problem.covariance_kinds()[0],
        message=message,
        fingerprint="" if traced else stamped.fingerprint(*labels, point.fixed),
        problem=problem,
        point=outcome.point,
        settings=settings,
        layout=layout,
        program="" if traced else stamped.key,
    )
    if not traced:
        _report(fit, Status(int(outcome.status)), throw)
        for caution in cautions if fit.converged else ():
            warn(caution, ValidityWarning)
    return fit


def estimate_like(fit: Fit, problem: Any, **options: Any) -> Fit:
    """Estimate another problem from a fit's estimates, with its fixed values, bounds and limits."""
    lower, upper = (fit.layout.free.unpack(np.asarray(side)) for side in fit.settings[:2])
    return estimate(
        problem,
        {name: fit.params[name] for name in fit.names},
        fit.fixed,
        bounds={name: (lower[name], upper[name]) for name in fit.names},
        tolerance=float(fit.settings.tolerance),
        max_steps=int(fit.settings.max_steps),
        **options,
    )


@compiled(3)
def run_search(
    problem: Stamped[AbstractProblem], start: Point, settings: Settings, layout: Layout
) -> Outcome:
    return problem.open().search(layout, start, settings)


def _report(fit: Fit, status: Status, throw: bool) -> None:
    if status == Status.BAD_START:
        fit.problem.diagnose(fit.all_params, fit.point.state)
        raise InputError(fit.message)
    if status != Status.CONVERGED:
        if throw:
            raise ConvergenceError(fit.message, fit)
        warn(fit.message, ConvergenceWarning)
    elif fit.bound_message():
        on_beta = any(fit.at_bound & _is_beta(fit.problem, fit.layout.free))
        warn(fit.bound_message() + _BETA_ADVICE * on_beta, ValidityWarning)
    elif (is_beta := _is_beta(fit.problem, fit.layout.free)).any():
        error = standard_deviations(fit.covariance())[is_beta].max()
        if not error <= _WEAK_BETA_ERROR:
            message = f"beta is weakly identified: its standard error is {error:.3g}."
            warn(message + _BETA_ADVICE, ValidityWarning)


def _is_beta(problem: AbstractProblem, free: Packing) -> np.ndarray:
    """Which entries of the estimates are a dynamic model's discount factor."""
    is_dynamic = problem.dynamic_model() is not None
    return np.array([is_dynamic and label.partition("[")[0] == "beta" for label in free.labels])


def _box(
    free: Packing, start: dict[str, Any], natural: Mapping[str, Any], given: Mapping[str, Any]
) -> tuple[Any, Any]:
    """The lower and upper bounds, as vectors."""
    if not isinstance(given, Mapping):
        raise InputError(
            f"bounds must be a dict of names and (lower, upper) pairs, not a {type(given).__name__}."
        )
    lower, upper = (
        {name: np.full(np.shape(start[name]), edge) for name in start} for edge in (-np.inf, np.inf)
    )
    for name in given:
        require_known(name, free.names, "estimated parameter")
    for name, pair in [*((name, pair) for name, pair in natural.items() if name in start), *given.items()]:
        try:
            low, high = pair
            np.maximum(lower[name], -np.inf if low is None else low, out=lower[name])
            np.minimum(upper[name], np.inf if high is None else high, out=upper[name])
        except (TypeError, ValueError):
            raise InputError(f"The bounds of {name!r} must be a pair (lower, upper), not {pair!r}.") from None
        if not (lower[name] < upper[name]).all():
            raise InputError(f"The lower bound of {name!r} must be below its upper bound: got {pair!r}.")
        if not is_traced(start[name]) and ((start[name] < lower[name]) | (start[name] > upper[name])).any():
            raise InputError(f"The start of {name!r}, {start[name]}, lies outside its bounds {pair!r}.")
    return free.pack(lower), free.pack(upper)


def _explain(outcome: Outcome, free: Packing, is_beta: np.ndarray) -> str:
    """Why a search failed, and what to try."""
    entries = list(zip(free.labels, outcome.point.free, outcome.suspects, strict=True))
    names = ", ".join(f"{label} (at {value:.6g})" for label, value, suspect in entries if suspect)
    what = "value" if not np.isfinite(outcome.criterion) else "derivative"
    stopped = outcome.status in (Status.NOT_IDENTIFIED, Status.OUT_OF_STEPS, Status.STALLED)
    return {
        Status.CONVERGED: "",
        Status.OUT_OF_STEPS: f"No convergence in {outcome.steps} steps. Still moving: {names}. An estimate that "
        "keeps growing has no finite optimum in these data; otherwise raise max_steps or change the start.",
        Status.STALLED: f"The search stalled after {outcome.steps} steps, where the gradient is not zero in {names}. "
        "The criterion may have a kink or a jump there, or be undefined just beyond: smooth it, or set bounds.",
        Status.BAD_START: f"The criterion has a NaN or infinite {what} at the starting values. Check the model's "
        "functions there for a log, root or division at zero, or change the start.",
        Status.NOT_IDENTIFIED: f"Not identified: {names}. The criterion does not change along a direction in these "
        "parameters. Move one to fixed, check that the model uses it and that the data hold every action, or "
        "change the start.",
        Status.NO_FIXED_POINT: "The fixed point could not be solved at the starting values, or is NaN there. "
        "Change the start or the initial guess.",
    }[Status(int(outcome.status))] + _BETA_ADVICE * bool(stopped and any(outcome.suspects & is_beta))


def _differentiable(problem: AbstractProblem, layout: Layout, fixed: Array, outcome: Outcome) -> Outcome:
    """Give a found estimate the derivatives of the root of its first-order conditions."""
    equations, found, held = problem.equations(), outcome.point, outcome.at_bound

    def completed(free: Array) -> tuple[Point, Array]:
        point = Point(free, fixed, found.state)
        params = layout.params(point)
        state = found.state if equations is None else equations.differentiable(params, found.state)
        return point._replace(state=state), problem.criterion(params, state)

    def conditions(free: Array) -> Array:
        return jnp.where(held, free, jax.grad(lambda each: completed(each)[1])(free))

    jacobian = factorise_dense(jnp.where(held[:, None], jnp.eye(len(held)), outcome.hessian))
    point, criterion = completed(implicit(conditions, found.free, jacobian))
    flag = jnp.where(outcome.status == Status.CONVERGED, 1, jnp.nan)
    return outcome._replace(
        point=Point(point.free * flag, fixed, point.state * flag), criterion=criterion * flag
    )
