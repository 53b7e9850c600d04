"""Exact derivatives of estimates and targets in the fixed parameters (Lau 2024, section 3)."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ddcjax.calibration.derivatives import Derivatives, elasticities, semi_elasticities
from ddcjax.errors import ConvergenceError, InputError, ValidityWarning, require_known, warn
from ddcjax.estimation.batch.reestimation import Analysis, stamp_targets
from ddcjax.estimation.dependence import unread_message, warn_of_held_transitions, warn_of_unread
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.linearisation import Layout, Point, lagrangian, multipliers_at
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.targets import not_finite
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, Params, as_params, plain
from ddcjax.runtime.results import Result
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.linalg.factors import invert_positive

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MEASURES = ("derivative", "elasticity", "semi_elasticity", "direct", "indirect")


class Sensitivity(Result):
    """How each estimate and target moves with each fixed parameter, with the model re-estimated.

    Attributes:
        value: Each estimate and target.
        derivative: `derivative[target][fixed]`, with the target's axes before the parameter's.
        direct: The part of it with the estimates held still. `indirect` is the rest.
        fixed: The fixed parameters' values.
        fixed_point: The solution of the constraint (a dynamic model's value function), or None.
        fixed_point_derivative: Its derivative in each fixed parameter.
        multipliers: Those of the Lagrangian criterion + multipliers' (v - f(v)), or None.
        multiplier_derivative: Their derivative in each fixed parameter.
        reason: Why the derivatives are not valid, and hold NaN; or "".
        unread: The fixed parameters that neither the model nor any target reads.
    """

    kind = "sensitivity"

    value: Params
    derivative: Derivatives
    direct: Derivatives
    fixed: Params
    fixed_point: Any
    fixed_point_derivative: Params | None
    multipliers: Any
    multiplier_derivative: Params | None
    method: str = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    unread: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    @property
    def valid(self) -> bool:
        return not self.reason

    @property
    def indirect(self) -> Derivatives:
        """The part of each derivative that acts through the estimates."""
        return {
            name: {by: row[by] - self.direct[name][by] for by in row} for name, row in self.derivative.items()
        }

    @property
    def semi_elasticity(self) -> Derivatives:
        """The change in a target per proportional change in a fixed parameter."""
        return semi_elasticities(self.derivative, self.fixed)

    @property
    def elasticity(self) -> Derivatives:
        """The percent change in a target per percent change in a fixed parameter. NaN if the target is 0."""
        return elasticities(self.semi_elasticity, self.value)

    def predict(self, fixed: Mapping[str, Any]) -> Params:
        """The linear prediction of every estimate and target at other values of the fixed parameters."""
        predicted = dict(self.value)
        for by, value in as_params(fixed, "fixed").items():
            require_known(by, self.fixed, "fixed parameter")
            if np.shape(value) != np.shape(self.fixed[by]):
                raise InputError(f"{by!r} has shape {np.shape(self.fixed[by])}, not {np.shape(value)}.")
            for name in predicted:
                change = self.derivative[name][by] * (value - self.fixed[by])
                predicted[name] = plain(predicted[name] + change.sum(axis=tuple(range(-np.ndim(value), 0))))
        return predicted

    def table(self, measure: str = "elasticity") -> "pd.DataFrame":
        """One measure, with a row per target and a column per fixed parameter."""
        import pandas as pd

        require_known(measure, MEASURES, "measure")
        rows, columns, entries = Packing.of(self.value), Packing.of(self.fixed), getattr(self, measure)
        blocks = [
            [np.reshape(entries[name][by], (np.size(self.value[name]), -1)) for by in columns.names]
            or [np.zeros((np.size(self.value[name]), 0))]
            for name in rows.names
        ]
        return pd.DataFrame(
            np.block(blocks), pd.Index(rows.labels, name="target"), pd.Index(columns.labels, name="fixed")
        )

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        frame = pd.DataFrame(
            {measure: self.table(measure).stack(future_stack=True) for measure in MEASURES[:3]}
        )
        frame.insert(
            0, "value", np.repeat(Packing.of(self.value).pack(self.value), Packing.of(self.fixed).size)
        )
        return frame

    def title(self) -> str:
        return f"Sensitivity to the fixed parameters ({self.method})"

    def notes(self) -> list[str]:
        return [line for line in (self.reason, unread_message(self.unread)) if line]

    def plot(self, measure: str = "elasticity") -> "Figure":
        """A heat map. Colours saturate at twice the upper quartile, so that one large entry hides no other."""
        from ddcjax.runtime.display.figures import panels

        table = self.table(measure)
        sizes = np.abs(table.to_numpy()[np.isfinite(table.to_numpy())])
        limit = (
            min(sizes.max(), 2 * np.quantile(sizes, 0.75, method="lower") or np.inf) if sizes.any() else 1.0
        )
        with panels(height=min(1.2 + 0.35 * len(table), 30)) as (figure, (axes,)):
            image = axes.imshow(table, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
            for (row, column), entry in np.ndenumerate(table.to_numpy()):
                colour = "white" if abs(entry) > 0.6 * limit else "black"
                axes.text(column, row, f"{entry:.4g}", ha="center", va="center", color=colour)
            axes.set_xticks(range(table.shape[1]), table.columns, parse_math=False)
            axes.set_yticks(range(len(table)), table.index, parse_math=False)
            axes.set(title=f"{measure.replace('_', '-').capitalize()} in each fixed parameter")
            axes.grid(False)
            figure.colorbar(image, ax=axes, extend="both" if sizes.max(initial=0) > limit else "neither")
        return figure


def sensitivity(fit: Fit, targets: Any = None, *, method: str = "exact") -> Sensitivity:
    """Differentiate the estimates and targets in every fixed parameter, with no re-estimation.

    Args:
        fit: The result of `estimate`.
        targets: A dict of further quantities. Each is a quantity of a `Counterfactual`, a function of the
            parameters, or a function of the parameters and the fixed point (for a dynamic model, its
            `Solution`). It may return an array.
        method: "exact" uses the exact Hessian. "approximate", for GMM, drops the moments' second derivatives.
    """
    require_fit(fit)
    require_known(method, ("exact", "approximate"), "method")
    analysis, packing, _ = stamp_targets(fit, targets, fit.stamped())
    found = _differentiate(
        analysis, fit.point, fit.at_bound, dataclasses.replace(fit.layout, sensitive=True), method
    )
    reason, fixed = "", fit.layout.fixed
    unread: tuple[str, ...] = ()
    if not is_traced(found):
        unread = warn_of_unread(fit, analysis)
        warn_of_held_transitions(fit, analysis, first_stage=False)
        found = jax.device_get(found)
        if names := not_finite(packing, found["value"]):
            raise ConvergenceError(
                f"At the estimates, a target is not finite or was not solved: {', '.join(names)}."
            )
        reason = fit.bound_message() or _why_invalid(found, packing, fixed)
        if reason:
            warn(reason, ValidityWarning)

    def by_fixed(tree: Any) -> Params | None:
        if tree is None:
            return None
        return {
            name: jax.tree.map(lambda leaf, name=name: fixed.unpack(leaf)[name], tree) for name in fixed.names
        }

    return Sensitivity(
        value=packing.unpack(found["value"]),
        derivative=packing.unpack_jacobian(fixed, found["derivative"]),
        direct=packing.unpack_jacobian(fixed, found["direct"]),
        fixed=fit.fixed,
        fixed_point=found.get("fixed_point"),
        fixed_point_derivative=by_fixed(found.get("fixed_point_slope")),
        multipliers=found.get("multipliers"),
        multiplier_derivative=by_fixed(found.get("multiplier_slope")),
        method=method,
        reason=reason,
        unread=unread,
        fingerprint=analysis.fingerprint(fit.fingerprint, method),
    )


def _why_invalid(found: dict[str, Any], packing: Packing, fixed: Packing) -> str:
    if not found["positive"]:
        return "The derivatives are not valid: their system is singular, so the estimates are not locally unique."
    if names := not_finite(packing, found["derivative"].T):
        by = not_finite(fixed, found["derivative"])
        return f"The derivative of {', '.join(names)} in {', '.join(by)} is not valid: the model is not smooth there."
    return ""


@compiled(3, 4)
def _differentiate(
    analysis: Analysis, point: Point, at_bound: Array, layout: Layout, method: str
) -> dict[str, Any]:
    (targets, problem), size = analysis.open(), layout.free.size
    local = problem.linearise(layout, point)
    hessian = local.hessian if method == "exact" else problem.approximate_hessian(layout, point)
    inverse, positive = invert_positive(hessian[:, :size])
    response = jnp.where(positive & ~at_bound.any(), -inverse @ hessian[:, size:], jnp.nan)
    starts = [equations.initial(layout.params(point)) for equations in targets.systems(problem)]
    expansion = targets.expand(problem, layout, point, local.tangents, starts)
    direct = expansion.jacobian[:, size:]
    found = {"value": expansion.value, "direct": direct, "positive": positive}
    found["derivative"] = direct + expansion.jacobian[:, :size] @ response
    if not problem.reports_state():
        return found
    directions = jnp.concatenate([response.T, jnp.eye(layout.fixed.size)], axis=1)
    return found | _constraint_slopes(problem, layout, point, directions, directions @ local.tangents)


def _constraint_slopes(
    problem: AbstractProblem, layout: Layout, point: Point, directions: Array, moves: Array
) -> dict[str, Any]:
    """The fixed point and the multipliers, and their derivatives as the parameters and the state move."""
    (params_at, varied), equations = layout.varied(point), problem.equations()
    assert equations is not None
    jacobian = equations.factorise(params_at(varied), point.state)
    multipliers = multipliers_at(problem, params_at(varied), point.state, jacobian)

    def both(varied: Array, state: Array) -> tuple[Any, Array]:
        stationarity = jax.grad(lambda each: lagrangian(problem, params_at(varied), each, multipliers))(state)
        return equations.reported(params_at(varied), state), stationarity

    along = jax.vmap(lambda *change: jax.jvp(both, (varied, point.state), change), out_axes=(None, -1))
    (reported, _), (slope, imbalance) = along(directions, moves)
    return {
        "fixed_point": reported,
        "fixed_point_slope": slope,
        "multipliers": multipliers,
        "multiplier_slope": -jacobian.solve_transposed(imbalance.T).T,
    }
