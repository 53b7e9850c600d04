"""A store of blocks, as `load` shows it."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd


class StoredPoints(Result):
    """What a sweep, bootstrap or Monte Carlo study has written to its `store` so far.

    Attributes:
        finished: Whether each point is whole. Points are a grid's, with its last parameter varying
            fastest, or replicates, or data sets.
        arrays: What was computed, such as "value" and "converged", with the points first. A point that is
            not finished holds NaN, False or zero.
        labels: The estimates and targets along the last axis of "value". Format version 1 has none.
    """

    kind = "store"

    finished: Bool[np.ndarray, " points"]
    arrays: dict[str, np.ndarray]
    labels: tuple[str, ...] = eqx.field(static=True, default=())

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {"finished": self.finished}
        for name, array in self.arrays.items():
            for index in np.ndindex(array.shape[1:]):
                places = list(map(str, index))
                if name in ("value", "standard_error") and self.labels:
                    places[-1] = self.labels[index[-1]]
                columns[f"{name}[{','.join(places)}]" if index else name] = array[(slice(None), *index)]
        return pd.DataFrame(columns).rename_axis("point")

    def summary(self) -> "pd.DataFrame":
        """The runs of finished and of unfinished points."""
        import pandas as pd

        first = np.flatnonzero(np.diff(self.finished, prepend=~self.finished[:1]))
        last = np.append(first[1:], len(self.finished)) - 1
        return pd.DataFrame({"last": last, "finished": self.finished[first]}, pd.Index(first, name="first"))

    def title(self) -> str:
        return f"A store with {self.finished.sum():,} of {len(self.finished):,} points finished"

    def notes(self) -> list[str]:
        return ["Repeat the call that made it, with the same store, to finish it and get its result."]
