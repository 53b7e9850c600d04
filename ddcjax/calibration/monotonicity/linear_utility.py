"""Minimum-distance estimates of a utility that is linear in its parameters (Lau 2024, section 4.2)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddcjax.calibration.monotonicity.signs import Curves

# Multiplies (rows, columns) by the weighting matrix W.
Weigh = Callable[[np.ndarray], np.ndarray]


class Projection(NamedTuple):
    """The minimiser of (b - Πθ)'W(b - Πθ) on a grid of β, and the (Π'WΠ)⁻¹Π'W of the grid's last point."""

    curves: Curves
    operator: Float[np.ndarray, "params rows"]


def project(design: Curves, target: Curves, weigh: Weigh) -> Projection | None:
    """Fit `target`, (points, rows), by `design`, (points, params, rows). None if Π'WΠ is ever singular.

    The slope is dθ = (Π'WΠ)⁻¹[Π'W(db - dΠ θ) + dΠ'W(b - Πθ)].
    """
    found = []
    for columns, moves, blur, b, slope, noise in zip(*design, *target, strict=True):
        # An orthonormal basis first, because polynomial terms would square a large condition number.
        scale = np.linalg.norm(columns, axis=1)
        basis, sizes, turn = np.linalg.svd(columns.T / np.where(scale > 0, scale, 1), full_matrices=False)
        weighted = weigh(basis)
        spectrum = np.linalg.eigvalsh(basis.T @ weighted)
        if len(sizes) < len(columns) or sizes[-1] <= 1e-10 * sizes[0] or spectrum[0] <= 1e-13 * spectrum[-1]:
            return None
        back = turn.T / sizes / scale[:, None]
        half = back @ np.linalg.inv(basis.T @ weighted)
        operator, inverse = half @ weighted.T, half @ back.T
        theta = operator @ b
        rest = weigh((b - theta @ columns)[:, None])[:, 0]
        found.append(
            (
                theta,
                operator @ (slope - theta @ moves) + inverse @ moves @ rest,
                np.abs(operator) @ (noise + np.abs(theta) @ blur) + np.abs(inverse) @ blur @ np.abs(rest),
            )
        )
    return Projection(Curves(*map(np.array, zip(*found, strict=True))), operator)
