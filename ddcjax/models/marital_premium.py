"""The marital premium in a Choo-Siow market: section 5.1 of Christensen and Connault (2023).

A woman of type b stays single or marries a man of type a, whichever gives the most of tₐᵦ + Uₐ. The premium
from one type to another is the difference in her expected utility. Only those two types' moments restrict it.
For men's premium, transpose the table and give the single men.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.data import read_matrix
from ddcjax.distribution import MomentModel
from ddcjax.errors import InputError
from ddcjax.models import static_choice

_YOUNGEST, _OLDEST = 16, 75

#: The target: expected utility of the second of the two `types` less that of the first.
premium = static_choice.surplus(1, less=0)


def model(matches: Any, singles: Any, types: tuple[int, int], *, exchangeable: bool = False) -> MomentModel:
    """The model for any table of `matches` (rows men, columns women) and the `singles` among women.

    `types` are the two columns compared. `exchangeable` makes the shocks invariant to rotations and
    reflections of the alternatives.
    """
    matches, singles = np.asarray(matches, dtype=float), np.asarray(singles, dtype=float)
    if matches.ndim != 2 or singles.shape != matches.shape[1:]:
        raise InputError(
            f"Give a table of matches and one count of singles per column, not {matches.shape} and {singles.shape}."
        )
    if np.shape(types) != (2,) or len({int(each) for each in types if each in range(len(singles))}) < 2:
        raise InputError(f"types must be two different columns from 0 to {len(singles) - 1}, not {types!r}.")
    counts = np.vstack([singles, matches]).T[[int(each) for each in types]]
    return static_choice.model(counts, invariance="dihedral" if exchangeable else None)


def read_age_bands(
    folder: str | Path, first_ages: Sequence[int] = (16, 21, 26, 31, 41)
) -> tuple[Float[np.ndarray, "bands bands"], Float[np.ndarray, " bands"]]:
    """Matches and single women by age band, from Choo and Siow's marr.txt and n_singles.txt in `folder`.

    A band runs from one of `first_ages` to the next, and the last to 75.
    """
    edges, ages = np.asarray(first_ages) - _YOUNGEST, _OLDEST - _YOUNGEST + 1
    if edges.ndim != 1 or edges.dtype.kind != "i" or edges[0] != 0 or (np.diff([*edges, ages]) <= 0).any():
        raise InputError(f"first_ages must be whole ages that rise from {_YOUNGEST} to at most {_OLDEST}.")
    matches = read_matrix(Path(folder) / "marr.txt", (ages, ages))
    singles = read_matrix(Path(folder) / "n_singles.txt", (ages, 2))[:, 1]
    return np.add.reduceat(np.add.reduceat(matches, edges), edges, axis=1), np.add.reduceat(singles, edges)
