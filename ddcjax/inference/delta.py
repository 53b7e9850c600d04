"""Standard errors of targets, by the delta method."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.dynamic.equations import State
from ddcjax.errors import ConvergenceError, ValidityWarning, require_known, warn
from ddcjax.estimation.batch.reestimation import Analysis, stamp_targets
from ddcjax.estimation.covariance import MOVES, invert, standard_deviations
from ddcjax.estimation.dependence import warn_of_held_transitions
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.targets import not_finite
from ddcjax.inference.replication.summaries import MOST_PANELS, columns, critical_value
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The kinds of standard error that count the error of estimated transitions.
_WITH_FIRST_STAGE = ("two-step", "sandwich", "cluster")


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
        table = zip(
            ("estimate", "std. error", "lower", "upper"),
            (self.value, self.standard_error, *ends),
            strict=True,
        )
        return pd.DataFrame({key: columns(arrays) for key, arrays in table}, dtype=float).rename_axis(
            "target"
        )

    def title(self) -> str:
        return "Estimates and targets, with 95% intervals by the delta method"

    def notes(self) -> list[str]:
        return [f"Standard errors: {self.errors}."]

    def plot(self) -> "Figure":
        """The first twelve estimates and targets, with 95% intervals. An array is drawn entry by entry."""
        from ddcjax.runtime.display.figures import panels

        names = list(self.value)[:MOST_PANELS]
        height = 2.4 if any(np.ndim(self.value[name]) for name in names) else 1.1
        with panels(len(names), height=height) as (figure, axes):
            for each, name in zip(axes, names, strict=True):
                value = np.ravel(self.value[name])
                margin = critical_value(0.95) * np.ravel(self.standard_error[name])
                if np.ndim(self.value[name]):
                    each.errorbar(range(len(value)), value, margin, fmt=".")
                    each.set(title=name, xlabel="entry")
                else:
                    each.errorbar(value, 0, xerr=margin, fmt="o")
                    each.set(title=name, yticks=[])
        return figure


def delta_method(fit: Fit, targets: Any = None, *, errors: str | None = None) -> DeltaMethod:
    """The estimates and targets, with a covariance that treats each target as linear in all that is estimated.

    If the kind of error counts estimated transitions or uncertain fixed parameters, then so does a
    target's: both through the estimates and directly.

    Args:
        fit: The result of `estimate`.
        targets: Further quantities, as in `sensitivity`.
        errors: The kind of standard error. The default is the fit's.
    """
    require_fit(fit)
    found = propagate(fit, targets, fit.error_kind(errors))
    packing = Packing.of(found.value)
    if names := not_finite(packing, packing.pack(found.value)):
        raise ConvergenceError(
            f"At the estimates, a target is not finite or was not solved: {', '.join(names)}."
        )
    if fit.bound_message():
        warn(fit.bound_message(), ValidityWarning)
    elif names := not_finite(packing, standard_deviations(found.covariance)):
        warn(
            f"There is no standard error of the kind {found.errors!r} for {', '.join(names)}: the fit gives "
            "none, or the target has no derivative at the estimates.",
            ValidityWarning,
        )
    return found


def propagate(fit: Fit, targets: Any, errors: str, warns: bool = True) -> DeltaMethod:
    """`delta_method` with no checks of its result: whatever is undefined holds NaN."""
    design = fit.problem.sampling_design()
    covariance, size = fit.covariance(errors), fit.layout.free.size
    if targets is None:
        value = {name: fit.params[name] for name in fit.names}
        return DeltaMethod(value, covariance, errors, fingerprint=digest(fit.fingerprint, errors))
    analysis, packing, _ = stamp_targets(fit, targets, fit.stamped())
    if warns:
        warn_of_held_transitions(fit, analysis, first_stage=errors in _WITH_FIRST_STAGE)
    layout = dataclasses.replace(fit.layout, sensitive=errors == "corrected")
    vector, jacobian, states, hessian = jax.device_get(_expand(analysis, fit.point, layout))
    if layout.sensitive:
        # Fixed parameters with an error of their own move a target directly, as well as through the estimates.
        theirs = np.asarray(design.fixed_covariance)
        uncertain = [size + position for position in design.uncertain_positions(layout.fixed)]
        shared = -invert(hessian[:, :size]) @ hessian[:, uncertain] @ theirs
        covariance = np.block([[covariance, shared], [shared.T, theirs]])
        jacobian = jacobian[:, [*range(size), *uncertain]]
    with np.errstate(invalid="ignore"):
        covariance = jacobian @ covariance @ jacobian.T
        has_first_stage = MOVES in fit.sample.tables and not fit.sample.likelihood_has_moves
        if errors in _WITH_FIRST_STAGE and has_first_stage and any(analysis.open()[0].slots):
            covariance += _direct_error(fit, analysis, jacobian, states, errors)
    fingerprint = digest(analysis.fingerprint(fit.fingerprint), errors)
    return DeltaMethod(packing.unpack(vector), covariance, errors, fingerprint=fingerprint)


def _direct_error(
    fit: Fit,
    analysis: Analysis,
    jacobian: Float[np.ndarray, "targets free"],
    states: list[State],
    errors: str,
) -> Float[np.ndarray, "targets targets"]:
    """What the targets' covariance gains because the estimated transitions enter them directly."""
    slopes, direct = jax.device_get(
        _count_slopes(analysis, fit.point, states, fit.layout, errors, len(jacobian))
    )
    response = -jacobian @ invert(np.asarray(fit.hessian))
    # A cell that holds no count may have no slope.
    through = {
        name: np.tensordot(response, np.where(counts.total > 0, slopes[name], 0), 1)
        for name, counts in fit.sample.tables.items()
    }
    whole, design = through | {MOVES: through[MOVES] + direct}, fit.problem.sampling_design()
    kind, identity = "cluster" if errors == "cluster" else "sandwich", np.eye(len(jacobian))
    after, before = (design.covariance(kind, identity, each, {}) for each in (whole, through))
    return after - before


@compiled(2)
def _expand(
    analysis: Analysis, point: Point, layout: Layout
) -> tuple[Array, Array, list[State], Array | None]:
    targets, problem = analysis.open()
    starts = [equations.initial(layout.params(point)) for equations in targets.systems(problem)]
    found = targets.expand(problem, layout, point, problem.linearise(layout, point).tangents, starts)
    hessian = problem.approximate_hessian(layout, point) if layout.sensitive else None
    return found.value, found.jacobian, found.states, hessian


@compiled(3, 4, 5)
def _count_slopes(
    analysis: Analysis, point: Point, states: list[State], layout: Layout, errors: str, size: int
) -> tuple[dict[str, Array], Float[Array, "targets ..."]]:
    """The gradient's slopes in every count, and the targets' slopes in the counts of transitions."""
    (targets, base), params = analysis.open(), layout.params(point)

    def values(counts: Array) -> Array:
        problem, state = base.with_statistics(base.statistics() | {MOVES: counts}), point.state
        if problem.model_state(params, state) is not None:
            state = problem.equations().differentiable(params, state)  # type: ignore[union-attr]
        solved = [
            each.differentiable(params, at) for each, at in zip(targets.systems(problem), states, strict=True)
        ]
        return jnp.concatenate(
            [point.free, *map(jnp.ravel, targets.values(problem, params, state, solved).values())]
        )

    counts = base.statistics()[MOVES]
    differentiate = jax.jacfwd if counts.size <= 2 * size else jax.jacrev
    return base.covariance_parts(errors, layout, point), differentiate(values)(counts)
