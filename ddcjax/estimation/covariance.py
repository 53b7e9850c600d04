"""The counts that estimates rest on, and the algebra of covariance matrices."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.data import Counts

Matrices = Float[np.ndarray, "*batch free free"]

# The names of a dynamic model's statistics. Stores hold them.
CHOICES, MOVES, ROWS = "choices", "transitions", "rows"


@dataclass(frozen=True, eq=False)
class Sample:
    """The counts behind a problem's statistics, under the same names.

    Tables that have `by_unit` share their units. The others are independent of them, and multinomial
    along their last axis. Those that are not `in_likelihood` are first stages. Where a table's cells
    are rows of data, `columns` holds a digest of each column, by which other data are told apart.
    """

    tables: dict[str, Counts]
    in_likelihood: tuple[str, ...] = (CHOICES,)
    columns: dict[str, str] = field(default_factory=dict)

    @property
    def choices(self) -> Counts | None:
        """The choices by (state, action), if those are among the tables."""
        return self.tables.get(CHOICES)

    @property
    def n_units(self) -> int | None:
        """The number of units, or None if the choices are known only as totals."""
        tables = [self.choices] if self.choices else self.tables.values()
        return max((each.by_unit.shape[0] for each in tables if each.by_unit is not None), default=None)

    def error_kinds(self, counted: str) -> tuple[str, ...]:
        """The kinds of error for a likelihood of the table `counted`. The first is the default."""
        robust = ("sandwich", "cluster") if (self.n_units or 0) > 1 else ("sandwich",)
        has_first_stage = len(self.tables) > len(self.in_likelihood)
        classical = ("hessian", "opg", "two-step") if has_first_stage else ("hessian", "opg")
        # With sampling weights the information equality fails, so a robust kind comes first.
        return classical + robust if self.tables[counted].squared is None else robust + classical

    def beyond_totals(self) -> dict[str, Any]:
        """What each table holds besides its totals, as arrays. Stores hold a digest of this."""
        return {
            name: (
                each.squared,
                None if (rows := each.by_unit) is None else (rows.data, rows.indices, rows.indptr),
            )
            for name, each in self.tables.items()
        }

    @property
    def is_weighted(self) -> bool:
        return any(each.squared is not None for each in self.tables.values())

    @property
    def likelihood_has_moves(self) -> bool:
        return MOVES in self.in_likelihood


def invert(matrices: Matrices) -> Matrices:
    """Inverses that do not suffer from the parameters' units. A singular matrix gives NaN."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
        outer = scale[..., None] * scale[..., None, :]
        scaled = matrices / outer
        usable = np.isfinite(scaled).all(axis=(-2, -1))[..., None, None]
        identity = np.eye(scaled.shape[-1])
        usable = usable & (np.linalg.slogdet(np.where(usable, scaled, identity))[0] != 0)[..., None, None]
        return np.where(usable, np.linalg.inv(np.where(usable, scaled, identity)) / outer, np.nan)


def standard_deviations(covariance: Matrices) -> Float[np.ndarray, "*batch free"]:
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def unit_diagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rescaled so that no verdict depends on the units of the entries; and the scale."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1)
    return matrix / np.outer(scale, scale), scale


def is_positive_definite(matrix: np.ndarray) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.eigvalsh(unit_diagonal(matrix)[0])[0] > 1e-12)


def square_root(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """R with R'R = matrix, which may be singular."""
    unit, scale = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(unit)
    return np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))[:, None] * vectors.T * scale
