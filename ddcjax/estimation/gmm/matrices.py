"""The matrices of minimum distance: checking those that users give, and the algebra on them."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.data.labels import Labelled, Spellings
from ddcjax.errors import InputError
from ddcjax.estimation.covariance import square_root, unit_diagonal

# Files hold few digits, so rounding may leave a matrix this far from symmetric or semi-definite.
_ROUNDING = 1e-6


def as_matrix(given: Any, what: str, shape: Sequence[int | None] | None = None) -> Labelled:
    """Finite numbers and their labels, from an array, a data frame or the path of a file."""
    if isinstance(given, str | os.PathLike):
        from ddcjax.data.readers.columns import Format
        from ddcjax.data.readers.matrices import read_labelled

        return read_labelled(given, shape, Format())
    matrix = given if isinstance(given, Labelled) else Labelled.of(given, what)
    if not np.isfinite(matrix.values).all():
        cell = np.argwhere(~np.isfinite(np.atleast_1d(matrix.values)))[0].tolist()
        raise InputError(f"{what} holds NaN or infinity at {cell}. Every entry must be a finite number.")
    return matrix


def require_one_order(first: Labelled, second: Labelled) -> None:
    """The moments have no names, so two matrices that label them in two orders cannot both be right."""
    ours, theirs = (each.square().spellings() or [()] for each in (first, second))
    if ours != theirs and sorted(ours[0]) == sorted(theirs[0]):
        raise InputError(
            f"{first.name} and {second.name} list the moments in different orders, {list(ours[0][:5])} and "
            f"{list(theirs[0][:5])}. Put both in the order in which the function returns them."
        )


def semi_definite(given: Any, what: str, names: Spellings = ()) -> Float[np.ndarray, "n n"]:
    """A symmetric positive semi-definite matrix, in the order of `names`. A vector stands for a diagonal."""
    matrix = as_matrix(given, what).square(names).values
    if matrix.ndim < 2 or (matrix.ndim == 2 and 1 in matrix.shape):
        matrix = np.diag(matrix.ravel())
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{what} has shape {matrix.shape}. Give a square matrix, or its diagonal.")
    unit, _ = unit_diagonal(matrix)
    asymmetry = np.abs(unit - unit.T)
    if asymmetry.max() > _ROUNDING:
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise InputError(
            f"{what} is not symmetric: [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is {matrix[j, i]:g}. "
            "Check it, or average it with its transpose."
        )
    matrix = (matrix + matrix.T) / 2
    if np.linalg.eigvalsh(unit)[0] < -_ROUNDING or matrix[np.diag(matrix) == 0].any():
        raise InputError(
            f"{what} is not positive semi-definite: its least eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:g}. Check it, or use its diagonal if that is positive."
        )
    return matrix


def named_covariance(given: Any) -> tuple[tuple[str, ...], Float[np.ndarray, "n n"]]:
    """Names and matrix, from a dict of variances, a dict of dicts or a data frame. Unlisted pairs are zero."""
    given = given.to_dict() if hasattr(given, "to_dict") else {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError("fixed_covariance must name its parameters, as in {'interest_rate': 0.003**2}.")
    rows = {name: row if isinstance(row, Mapping) else {name: row} for name, row in given.items()}
    names = tuple(dict.fromkeys([*rows, *(other for row in rows.values() for other in row)]))
    entries = [[rows.get(a, {}).get(b, rows.get(b, {}).get(a, 0.0)) for b in names] for a in names]
    return names, semi_definite(entries, "fixed_covariance") if names else np.zeros((0, 0))


def require_size(matrix: Any, moments: int, what: str) -> None:
    if len(matrix) != moments:
        raise InputError(
            f"{what} is {len(matrix)} x {len(matrix)}, but there are {moments} moments. "
            f"Give a {moments} x {moments} matrix, or its diagonal."
        )


def require_enough_moments(moments: int, parameters: int) -> None:
    if moments < parameters:
        raise InputError(
            f"There are fewer moments ({moments}) than estimated parameters ({parameters}). "
            "Add moments, or fix some parameters."
        )


def inverse_covariance(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    unit, scale = unit_diagonal(covariance)
    values, vectors = np.linalg.eigh(unit)
    if values[0] <= 1e-12 * values[-1]:
        involved = np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3).tolist()
        raise InputError(
            f"The covariance of the moments has no inverse: the moments at positions {involved[:12]} are "
            "constant or collinear, or there are fewer units than moments. Drop one, or give the weight."
        )
    return (vectors / values) @ vectors.T / np.outer(scale, scale)


def response_to_moments(
    jacobian: Float[np.ndarray, "moments params"], weight: np.ndarray, names: Sequence[str]
) -> Float[np.ndarray, "params moments"]:
    """Λ = -(G'WG)⁻¹G'W, from the singular values of √W·G, which squares no condition number."""
    require_enough_moments(*jacobian.shape)
    root = square_root(weight)
    weighted = root @ jacobian
    scale = np.linalg.norm(weighted, axis=0)
    left, values, right = np.linalg.svd(weighted / np.where(scale > 0, scale, 1), full_matrices=False)
    if values[-1] <= 1e-10 * values[0]:
        flat = ", ".join(repr(name) for name, part in zip(names, right[-1], strict=True) if abs(part) > 1e-3)
        raise InputError(
            f"The weighted moments do not identify {flat}: G'WG is singular. "
            "Add a moment that responds to them, or fix one."
        )
    return -(right.T / values) @ left.T @ root / scale[:, None]
