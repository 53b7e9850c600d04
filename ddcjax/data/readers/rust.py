"""The bus records of Rust (1987), from his original files."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from ddcjax.data import limits
from ddcjax.data.panel import Panel
from ddcjax.data.readers.matrices import read_matrix
from ddcjax.errors import InputError

# Group: the name of its file, the number of values per bus, and the number of buses.
FILES = {
    1: ("g870", 36, 15),
    2: ("rt50", 60, 4),
    3: ("t8h203", 81, 48),
    4: ("a530875", 128, 37),
    5: ("a530874", 137, 12),
    6: ("a452374", 137, 10),
    7: ("a530872", 137, 18),
    8: ("a452372", 137, 18),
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
    groups = [groups] if isinstance(groups, int) else list(groups)
    if not groups or len(set(groups)) < len(groups) or not set(groups) <= FILES.keys():
        raise InputError(f"groups must list some of Rust's groups 1 to 8, each once, not {groups}.")
    if not isinstance(n_states, int | np.integer) or n_states < 1:
        raise InputError(f"n_states must be a positive whole number, not {n_states!r}.")
    limits.STATES.check(n_states, f"A grid of {n_states:,} bins")
    buses = [bus for group in groups for bus in _buses(Path(folder).expanduser(), group)]
    parts = [_history(bus, TOP_MILEAGE / n_states, n_states) for bus in buses]
    unit, period, state, choice, increment = map(np.concatenate, zip(*parts, strict=True))
    return Panel(unit=unit, period=period, state=state, choice=choice, increment=increment)


def _buses(folder: Path, group: int) -> np.ndarray:
    """One row per bus."""
    stem, length, count = FILES[group]
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name the one with Rust's files, such as {stem}.asc.")
    files = sorted(each for each in folder.iterdir() if each.name.casefold().split(".")[0] == stem)
    files = [each for each in files if each.suffix.casefold() == ".asc"] or files
    if not files:
        raise InputError(f"There is no {stem}.asc in {folder}. It holds Rust's group {group}.")
    values, name = read_matrix(files[0], (None,)), files[0].name
    if len(values) != length * count:
        raise InputError(
            f"{name} holds {len(values):,} numbers, but group {group} has {count} buses with {length} each. "
            "Copy the file again."
        )
    buses = values.reshape(count, length)
    faulty = (buses < 0) | (buses != np.rint(buses))
    faulty[:, HEADER_LENGTH + 1 :] |= np.diff(buses[:, HEADER_LENGTH:]) < 0
    if faulty.any():
        i = int(faulty.argmax())
        raise InputError(
            f"Value {i + 1:,} of {name} is {values[i]:g}, but values are whole numbers and an odometer "
            "never runs backwards. Copy the file again."
        )
    return buses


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
