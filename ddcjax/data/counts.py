"""Tables of counts: all that a likelihood without unobserved types needs of the data."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from ddcjax.errors import InputError


@dataclass(frozen=True, eq=False)
class Counts:
    """A table of counts. `Counts(total)` builds one from a published table.

    Attributes:
        total: The weighted count in each cell.
        by_unit: One row per unit of the panel and one column per cell of `total.ravel()`, or None
            where only totals are known. Row i is the same unit in every table of one panel.
        squared: The sum of squared weights in each cell, or None if the rows have no weights.
    """

    total: Float[np.ndarray, "*table"]
    by_unit: csr_array | None = None
    squared: Float[np.ndarray, "*table"] | None = None

    def __post_init__(self) -> None:
        try:
            total = np.asarray(self.total, dtype=np.float64).view()
        except (TypeError, ValueError):
            raise InputError("Counts must be a rectangular table of numbers.") from None
        bad = ~np.isfinite(total) | (total < 0)
        if bad.any():
            cell = tuple(np.argwhere(bad)[0].tolist())
            raise InputError(f"Counts must be finite and not negative, but cell {cell} holds {total[cell]}.")
        if self.by_unit is not None and self.by_unit.shape[1] != total.size:
            raise InputError(f"by_unit has {self.by_unit.shape[1]} columns; give one per cell, {total.size}.")
        if self.squared is not None and np.shape(self.squared) != total.shape:
            raise InputError(
                f"squared has shape {np.shape(self.squared)}; give it that of total, {total.shape}."
            )
        total.flags.writeable = False
        object.__setattr__(self, "total", total)
