"""Sensitivity for a model that is not written in JAX: from its Jacobians, or by finite differences."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddcjax.calibration.derivatives import Derivatives
from ddcjax.calibration.local.finite_differences import LEAST_SIZE, RELATIVE_STEP, BlackBox, choose_steps
from ddcjax.calibration.local.sensitivity import Sensitivity
from ddcjax.data.labels import Labelled, Spellings
from ddcjax.errors import InputError, ValidityWarning, require_known, warn
from ddcjax.estimation.covariance import invert, is_positive_definite
from ddcjax.estimation.gmm import matrices
from ddcjax.runtime.packing import Packing, Params, as_params, plain
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd

# The share of a target's largest effect beyond which an error of differencing is reported.
_TOLERATED_ERROR = 0.01
# A Gauss-Newton step of this relative size shows that the parameters are not the estimates.
_TOLERATED_STEP = 0.01


class _Names:
    """The estimated, fixed and target values, and how they lie in the matrices."""

    def __init__(self, params: Any, fixed: Any) -> None:
        self.params, self.fixed = as_params(params, "params"), as_params(fixed, "fixed")
        if not self.params or not self.fixed:
            raise InputError("params and fixed must each name at least one parameter.")
        if both := sorted(self.params.keys() & self.fixed.keys()):
            raise InputError(
                f"{both[0]!r} is in both params and fixed. A parameter is either estimated or fixed."
            )
        self.free, self.held = Packing.of(self.params), Packing.of(self.fixed)
        self.values = dict(self.params)

    def add_targets(self, targets: Params) -> None:
        if both := sorted(self.params.keys() & targets.keys()):
            raise InputError(f"The target {both[0]!r} has the name of an estimated parameter. Rename it.")
        self.values |= targets

    def by_name(self, matrix: np.ndarray) -> Derivatives:
        return Packing.of(self.values).unpack_jacobian(self.held, matrix)

    def chain(self, response: np.ndarray, slopes: np.ndarray) -> Float[np.ndarray, "2 values fixed"]:
        """The total and direct effects, H = A + BS and A, from S and the targets' Jacobian [B A]."""
        through_estimates, direct = np.split(
            np.vstack([np.eye(self.free.size, slopes.shape[1]), slopes]), [self.free.size], 1
        )
        return np.stack([direct + through_estimates @ response, direct])

    def fields(self, effects: np.ndarray, method: str, reason: str = "") -> dict[str, Any]:
        return {
            "value": {name: plain(value) for name, value in self.values.items()},
            "derivative": self.by_name(effects[0]),
            "direct": self.by_name(effects[1]),
            "fixed": {name: plain(value) for name, value in self.fixed.items()},
            **dict.fromkeys(
                ("fixed_point", "fixed_point_derivative", "multipliers", "multiplier_derivative")
            ),
            "method": method,
            "reason": reason,
            "fingerprint": digest(list(self.values), self.values, self.fixed, effects, method),
        }


def _matrix(given: Any, what: str, rows: int | None, row_names: Spellings, names: Sequence[str]) -> Labelled:
    """A matrix with a column for each name. One row or one column may come as a vector."""
    columns = len(names)
    is_vector = rows == 1 or columns == 1
    matrix = matrices.as_matrix(given, what, (rows and rows * columns,) if is_vector else (rows, columns))
    if matrix.values.ndim < 2 and is_vector:
        labels = (matrix.rows, ()) if columns == 1 else ((), matrix.rows)
        matrix = Labelled(matrix.values.reshape((-1, 1) if columns == 1 else (1, -1)), matrix.name, *labels)
    shape = matrix.values.shape
    if len(shape) != 2 or shape[1] != columns or rows not in (None, shape[0]):
        raise InputError(f"{what} has shape {shape}, where ({rows or 'any'}, {columns}) is needed.")
    return matrix.arranged(row_names, [names])


def _weight(given: Any, moments: int, names: Spellings = ()) -> np.ndarray:
    weight = matrices.semi_definite(given, "The weighting matrix", names)
    matrices.require_size(weight, moments, "The weighting matrix")
    return weight


def sensitivity_from_matrices(
    G: Any,
    D: Any,
    W: Any,
    A: Any = None,
    B: Any = None,
    *,
    params: Mapping[str, Any],
    fixed: Mapping[str, Any],
    targets: Mapping[str, Any] | None = None,
) -> Sensitivity:
    """Jørgensen's (2021) approximate measure from Jacobians alone: S = -(G'WG)⁻¹G'WD and H = A + BS.

    Each matrix is an array, a data frame or the path of a file. Labels are matched to the names in the
    dicts, and the moments' labels to one another. Rows and columns without labels follow the dicts' order.

    Args:
        G: The moments' derivatives in the estimated parameters, (moments, params).
        D: Their derivatives in the fixed parameters, (moments, fixed).
        W: The weighting matrix, or its diagonal.
        A: The targets' derivatives in the fixed parameters, (targets, fixed).
        B: Their derivatives in the estimated parameters, (targets, params).
        params: The estimates, by name.
        fixed: The values of the fixed parameters, by name.
        targets: The values of the targets at the estimates, by name.
    """
    names, values = _Names(params, fixed), as_params(targets or {}, "targets")
    names.add_targets(values)
    if len({A is None, B is None, not values}) > 1:
        raise InputError(
            "A, B and targets go together: give all three or none. An effect that is absent is zeros."
        )
    free, held, reported = names.free.labels, names.held.labels, Packing.of(values).labels
    G = _matrix(G, "G (moments by estimated parameters)", None, (), free)
    D = _matrix(D, "D (moments by fixed parameters)", len(G.values), G.spellings(), held)
    W = _weight(W, len(G.values), G.spellings() or D.spellings())
    slopes = np.zeros((0, len(free) + len(held)))
    if values:
        A = _matrix(A, "A (targets by fixed parameters)", len(reported), [reported], held)
        B = _matrix(B, "B (targets by estimated parameters)", len(reported), [reported], free)
        slopes = np.hstack([B.values, A.values])
    response = matrices.response_to_moments(G.values, W, free) @ D.values
    return Sensitivity(**names.fields(names.chain(response, slopes), "approximate"))


class NumericalSensitivity(Sensitivity):
    """A `Sensitivity` found by finite differences.

    Attributes:
        error: `error[target][fixed]`, how much the derivative changed when the steps were halved.
        steps: The larger of the two steps in each parameter.
        evaluations: How many times the moments were computed.
        cautions: Reasons to doubt the derivatives. Each was also given as a warning.
    """

    kind = "numerical_sensitivity"

    error: Derivatives
    steps: Params
    evaluations: int
    cautions: tuple[str, ...] = eqx.field(static=True)

    def to_frame(self) -> "pd.DataFrame":
        frame = super().to_frame()
        errors = dataclasses.replace(self, derivative=self.error).table("derivative")
        frame.insert(2, "error", errors.to_numpy().ravel())
        return frame

    def notes(self) -> list[str]:
        rule = f"Central differences at two steps, extrapolated ({self.evaluations:,} evaluations of the moments)."
        return [rule, *super().notes(), *self.cautions]


def sensitivity_from_function(
    moments: Callable[[Params], Any],
    weight: Any,
    *,
    params: Mapping[str, Any],
    fixed: Mapping[str, Any],
    targets: Mapping[str, Callable[[Params], Any]] | None = None,
    method: str = "exact",
    step: float | Mapping[str, float] = RELATIVE_STEP,
) -> NumericalSensitivity:
    """The sensitivity of a minimum-distance estimate whose moments are any Python function.

    Each parameter x is moved by h = step · max(|x|, 0.01) either way, and again by h/2. The two results
    are extrapolated (Richardson), and their difference is the estimate of the error. With K estimated and
    L fixed parameters, "approximate" evaluates the moments 4(K + L) + 2 times; "exact" adds 4K² + 8KL.

    Args:
        moments: A function of the dict of all parameters. It must give the same result every time.
        weight: The weighting matrix, its diagonal, or a file.
        params: The estimates, which minimise g'Wg.
        fixed: The fixed parameters.
        targets: A dict of further functions of the parameters.
        method: "exact", or "approximate", which drops the moments' second derivatives.
        step: The relative step; or a dict of absolute steps for some of the parameters.
    """
    require_known(method, ("exact", "approximate"), "method")
    if not isinstance(targets, Mapping | None):
        raise InputError("targets must be a dict of names and functions.")
    names = _Names(params, fixed)
    packing, size = Packing.of(names.params | names.fixed), names.free.size
    centre = np.asarray(packing.pack(names.params | names.fixed))
    steps = choose_steps(step, packing, centre)
    model = BlackBox(moments, "moments", packing, centre)
    if model.value.ndim > 1:
        raise InputError(f"moments returned shape {model.value.shape}. Return a vector.")
    value, weight = model.value.ravel(), _weight(weight, model.value.size)
    matrices.require_enough_moments(len(value), size)
    boxes = {
        name: BlackBox(each, f"The target {name!r}", packing, centre)
        for name, each in (targets or {}).items()
    }
    names.add_targets({name: box.value for name, box in boxes.items()})
    for box in (model, *boxes.values()):
        box.require_repeatable()

    effects, reason = [], ""
    for each in (steps, steps / 2):
        jacobian = model.jacobian(each)
        to_moments = matrices.response_to_moments(jacobian[:, :size], weight, names.free.labels)
        response = to_moments @ jacobian[:, size:]
        if method == "exact":
            hessian = jacobian[:, :size].T @ weight @ jacobian + model.curvature(weight @ value, size, each)
            response = -invert(hessian[:, :size]) @ hessian[:, size:]
            if not is_positive_definite(hessian[:, :size]):
                reason = _NOT_A_MINIMUM
        slopes = np.vstack([np.zeros((0, len(centre))), *(box.jacobian(each) for box in boxes.values())])
        effects.append(names.chain(response * (np.nan if reason else 1), slopes))
    best, error = (4 * effects[1] - effects[0]) / 3, np.abs(effects[1] - effects[0])[0]

    cautions = _cautions(names, centre, to_moments @ value, jacobian, best[0], error)
    for message in filter(None, (reason, *cautions)):
        warn(message, ValidityWarning)
    return NumericalSensitivity(
        **names.fields(best, method, reason),
        error=names.by_name(error),
        steps=packing.unpack(steps),
        evaluations=model.calls,
        cautions=cautions,
    )


_NOT_A_MINIMUM = (
    "The derivatives are not valid: the criterion does not curve upwards at params. If they are the "
    "estimates, the moments are too rough for second differences: enlarge the step, or use method='approximate'."
)


def _cautions(
    names: _Names,
    centre: np.ndarray,
    newton: np.ndarray,
    jacobian: np.ndarray,
    derivative: np.ndarray,
    error: np.ndarray,
) -> tuple[str, ...]:
    free_sizes, fixed_sizes = np.split(np.maximum(np.abs(centre), LEAST_SIZE), [names.free.size])
    values = Packing.of(names.values)
    # Effects are compared per proportional change. One that is lost in a target's rounding is no worry.
    scale = np.abs(derivative * fixed_sizes).max(axis=1) + 1e-6 * np.abs(values.pack(names.values))
    unsteady = (error * fixed_sizes > _TOLERATED_ERROR * scale[:, None]).any(axis=0)
    found = {
        "params do not minimise the criterion: a Gauss-Newton step moves {} by over 1%. The derivatives hold "
        "at the estimates only; check the weight and the optimiser's tolerance.": (
            names.free,
            np.abs(newton) > _TOLERATED_STEP * free_sizes,
        ),
        "Halving the steps changed the derivatives in {} by over 1% of a target's largest effect. Try a larger "
        "step if the model is simulated or solved loosely, and a smaller one if it bends sharply.": (
            names.held,
            unsteady,
        ),
        "No moment changed with {}. If one should, as when a draw is compared with a probability, enlarge the step.": (
            names.held,
            ~jacobian[:, names.free.size :].any(axis=0),
        ),
    }
    return tuple(
        text.format(", ".join(repr(label) for label in np.compress(flags, packing.labels).tolist()))
        for text, (packing, flags) in found.items()
        if flags.any()
    )
