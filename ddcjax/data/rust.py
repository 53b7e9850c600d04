"""The bus records of Rust (1987), from his original files."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from ddcjax.data.panel import Origin, Panel

# Group: the name of its file, and the number of values per bus.
FILES = {
    1: ("g870", 36),
    2: ("rt50", 60),
    3: ("t8h203", 81),
    4: ("a530875", 128),
    5: ("a530874", 137),
    6: ("a452374", 137),
    7: ("a530872", 137),
    8: ("a452372", 137),
}
HEADER_LENGTH = 11
REPLACEMENT_ODOMETERS = [5, 8]
TOP_MILEAGE = 450_000


def read_rust(folder: str | PathLike[str], groups: Sequence[int] = (4,), n_states: int = 90) -> Panel:
    """Read Rust's odometer files into a panel of buses and months, with choices 0 (keep) and 1 (replace).

    Mileage runs from the latest engine replacement and falls into `n_states` equal bins up to 450,000
    miles. An engine is replaced in the last month whose reading is below the replacement's. The
    increment is the change of state, except that a new engine's first mileage is rounded up to whole
    bins, as in the published tables.

    Args:
        folder: Holds the files, such as a530875.asc, in any letter case.
        groups: Rust's groups of buses, from 1 to 8.
        n_states: The number of mileage bins.
    """
    width, parts = TOP_MILEAGE / n_states, []
    for group in groups:
        name, length = FILES[group]
        for bus in np.loadtxt(Path(folder) / f"{name}.asc").reshape(-1, length):
            parts.append(_history(bus, width, n_states))
    unit, period, state, choice, increment = map(np.concatenate, zip(*parts, strict=True))
    return Panel(unit=unit, period=period, state=state, choice=choice, increment=increment, origin=Origin())


def _history(bus: np.ndarray, width: float, n_states: int) -> tuple[np.ndarray, ...]:
    readings = bus[HEADER_LENGTH:]
    mileage, replaced = readings.copy(), np.zeros(len(readings), dtype=int)
    for odometer in np.sort(bus[REPLACEMENT_ODOMETERS]):
        if odometer > 0:
            before = readings < odometer
            mileage[~before] = readings[~before] - odometer
            replaced[np.flatnonzero(before)[-1:]] = 1
    state = np.floor(mileage / width).astype(int)
    increment = np.where(replaced[:-1], np.ceil(mileage[1:] / width), np.diff(state))
    unit = np.full(len(readings), int(bus[0]))
    return unit, np.arange(len(readings)), np.minimum(state, n_states - 1), replaced, np.append(increment, -1)
