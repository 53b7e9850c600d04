"""Central differences of plain Python functions of named parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.errors import InputError
from ddcjax.runtime.packing import Packing, as_numbers
from ddcjax.runtime.tracing import Function

Vector = Float[np.ndarray, " params"]

RELATIVE_STEP = 1e-3
# A parameter at or near zero is stepped as if it had this size.
LEAST_SIZE = 0.01


def choose_steps(step: float | Mapping[str, float], packing: Packing, point: Vector) -> Vector:
    """`step` times each parameter's size; or the absolute steps of a dict, and the default for the rest."""
    relative, absolute = (RELATIVE_STEP, step) if isinstance(step, Mapping) else (step, {})
    for each in (relative, *absolute.values()):
        if as_numbers(each, "A step").ndim or not each > 0:
            raise InputError(f"A step must be one positive number, not {each!r}.")
    steps = relative * np.maximum(np.abs(point), LEAST_SIZE)
    for label, each in absolute.items():
        steps[packing.position(label, "parameter")] = each
    if (lost := point + steps / 2 == point).any():
        raise InputError(f"The step in {packing.labels[lost.argmax()]!r} is lost to rounding. Enlarge it.")
    return steps


class BlackBox:
    """A user's function as a map of vectors. A failure names the function and the parameter that moved."""

    def __init__(self, function: Callable[..., Any], role: str, packing: Packing, centre: Vector) -> None:
        self.function, self.packing, self.centre = Function(function, role), packing, centre
        self.calls = 0
        self.value = self._evaluate(centre)

    def _evaluate(self, point: Vector) -> np.ndarray:
        self.calls += 1
        given = {
            name: each if each.ndim else float(each)
            for name, each in self.packing.unpack(point.copy()).items()
        }
        return as_numbers(self.function(given), f"The result of {self.function.role}")

    def __call__(self, point: Vector) -> Float[np.ndarray, " outputs"]:
        try:
            value = self._evaluate(point)
            if value.shape != self.value.shape:
                raise InputError(
                    f"{self.function.role} changed shape from {self.value.shape} to {value.shape}."
                )
        except InputError as error:
            labels = self.packing.labels
            moved = " and ".join(
                f"{labels[i]} = {point[i]:.9g}" for i in np.flatnonzero(point != self.centre)
            )
            remedy = (
                "If that is out of range, give a smaller step." if moved else "It must repeat its result."
            )
            raise InputError(f"At {moved or 'the second call'}: {error} {remedy}") from error
        return value.ravel()

    def require_repeatable(self) -> None:
        if not np.allclose(self(self.centre), self.value.ravel(), rtol=1e-10, atol=1e-12):
            raise InputError(
                f"{self.function.role} gave two results for the same parameters, so its differences would "
                "be noise. Fix its random seed inside the function."
            )

    def jacobian(self, steps: Vector) -> Float[np.ndarray, "outputs params"]:
        changes = [self(self.centre + move) - self(self.centre - move) for move in np.diag(steps)]
        return np.stack(changes, axis=1) / (2 * steps)

    def curvature(self, weights: np.ndarray, rows: int, steps: Vector) -> Float[np.ndarray, "rows params"]:
        """The first `rows` rows of the Hessian of `weights @ function`."""
        moves, hessian = np.diag(steps), np.zeros((rows, len(steps)))
        for i, j in zip(*np.triu_indices(rows, m=len(steps)), strict=True):
            along, across = moves[i] + moves[j], moves[i] - moves[j]
            inner = (
                2 * self.value.ravel() if i == j else self(self.centre + across) + self(self.centre - across)
            )
            outer = self(self.centre + along) + self(self.centre - along)
            hessian[i, j] = weights @ (outer - inner) / (4 * steps[i] * steps[j])
        hessian[:, :rows] += np.triu(hessian[:, :rows], 1).T
        return hessian
