"""Telling the user where a branch ends."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.errors import InputError, ValidityWarning, warn
from ddcjax.runtime.parallel.blocks import Arrays, Task

_NAMED = 2


def end_note(
    ends: Float[np.ndarray, "ends varied"] | None, names: Iterable[str], past_end: Any, what: str
) -> list[str]:
    """A line that says where the fit's branch ends, if it does. `what` names the points, in the plural."""
    if ends is None or not len(ends):
        return []
    places = " and near ".join(
        ", ".join(f"{name} = {at:.6g}" for name, at in zip(names, end, strict=True)) for end in ends[:_NAMED]
    )
    return [
        f"The fit's branch of solutions ends near {places}{', among other places' * (len(ends) > _NAMED)}. "
        f"{np.sum(past_end):,} of {np.size(past_end):,} {what} lie past an end, and hold another solution or NaN."
    ]


def warn_of_ends(notes: list[str]) -> None:
    for note in notes:
        warn(note, ValidityWarning)


def fitted_to_store(task: Task, store: str | Path | None) -> Task:
    """The task; or, for a store that has no room to flag points past an end, one that counts them as failed."""

    def without_flags(first: int, last: int) -> Arrays:
        found = task(first, last)
        past_end, _ = found.pop("past_end"), found.pop("end")
        for array in found.values():
            array[past_end] = False if array.dtype == bool else np.nan
        return found

    if store is not None:
        # HDF5 is slow to import, and most calls do not need it.
        from ddcjax.runtime.storage.result_files import opened

        # What is wrong with a store is for `run_blocks` to say.
        with suppress(InputError), opened(store) as file:
            if "past_end" not in file["points"]:
                return without_flags
    return task
