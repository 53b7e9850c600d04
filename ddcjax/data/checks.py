"""The checks and the sorting behind the Panel constructor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddcjax.data import limits
from ddcjax.data.arrays import chunks, in_threads, run_starts
from ddcjax.data.names import counted, label
from ddcjax.data.variables import checked_columns, named_states, require_constant, require_distinct_names
from ddcjax.errors import InputError

Place = Callable[[int], str]


@dataclass(frozen=True, eq=False)
class Origin:
    """What a reader knows about a panel beyond its arrays, for messages and for `Panel.describe`."""

    name: str = ""
    word: str = "row"
    first_row: int = 0
    first_state: int | None = 0  # None: the user has not said whether states count from 0 or 1.
    choice_values: tuple[int, ...] | None = None  # The numbers behind Stata's value labels.
    dropped_missing: int = 0
    dropped_duplicates: int = 0
    notes: tuple[str, ...] = ()
    renamed_choices: Mapping[str, str] | None = None  # `choices=`, which also says what lagged choices mean.

    def place(self, row: int) -> str:
        return f"{self.word} {self.first_row + row}" + (f" of {self.name}" if self.name else "")


class RepeatedPeriod(InputError):
    """A unit has two rows in one period. `fault` says where, without the remedy."""

    def __init__(self, fault: str, remedy: str = "") -> None:
        super().__init__(f"{fault} {remedy}".strip())
        self.fault = fault


def refuse(bad: np.ndarray, values: Any, name: str, place: Place, remedy: str) -> None:
    """Raise for the first row that `bad` marks, if there is one."""
    if bad.any():
        row = int(bad.argmax())
        value = values[row].item() if isinstance(values[row], np.generic) else values[row]
        shown = repr(value[:60]) if isinstance(value, str) else label(value)
        raise InputError(f"Column {name!r} holds {shown} in {place(row)}. {remedy}")


def whole_numbers(values: np.ndarray, name: str, place: Place, remedy: str = "") -> np.ndarray:
    """`values` as integers of 32 or 64 bits: 3.0 is 3, and 3.5 is an error."""
    if values.dtype.kind == "f":
        bad = ~(np.abs(values) <= 2**53) | (values != np.rint(values))
        refuse(bad, values, name, place, f"It must be a whole number. {remedy}".strip())
    elif values.dtype.kind not in "iub":
        raise InputError(f"{name} must hold whole numbers, not {values.dtype}. Use read_panel for dates.")
    return values if values.dtype == np.int32 else values.astype(np.int64, copy=False)


def _in_order(unit: np.ndarray, period: np.ndarray, follows: np.ufunc) -> bool:
    def ordered(rows: slice) -> np.bool_:
        this, following = unit[rows], unit[1:][rows]
        return np.all((following > this) | ((following == this) & follows(period[1:][rows], period[rows])))

    return all(in_threads(ordered, chunks(len(unit) - 1)))


def sorting_order(unit: np.ndarray, period: np.ndarray) -> np.ndarray | None:
    """The stable order by unit and period, or None if the rows are in it already."""
    if _in_order(unit, period, np.greater_equal):
        return None
    unit, period = unit.astype(np.int64, copy=False), period.astype(np.int64, copy=False)
    rows, span = len(unit), int(period.max()) - int(period.min()) + 1
    if (int(unit.max()) - int(unit.min()) + 1) * span * rows >= 2**63:
        return np.lexsort((period, unit))
    # Sorting keys that carry their row is several times quicker than an argsort.
    keys = ((unit - unit.min()) * span + (period - period.min())) * rows + np.arange(rows)
    keys.sort()
    return keys % rows


def repeats(unit: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The sorted rows that have the unit and period of the row before."""
    return np.flatnonzero((unit[1:] == unit[:-1]) & (period[1:] == period[:-1])) + 1


def _factorised(values: np.ndarray, name: str, place: Place) -> tuple[np.ndarray, np.ndarray]:
    import pandas as pd

    codes, labels = pd.factorize(values, sort=True)
    refuse(codes < 0, values, name, place, "Fill it in or remove the row.")
    return codes.astype(np.int64, copy=False), np.asarray(labels)


def _arrays(given: Mapping[str, Any], origin: Origin) -> dict[str, np.ndarray]:
    optional = [name for name in ("weight", "increment", "row") if given[name] is not None]
    arrays = {name: np.asarray(given[name]) for name in ("unit", "period", "state", "choice", *optional)}
    if arrays["choice"].shape[1:] == (1,):
        arrays["choice"] = arrays["choice"][:, 0]
    # A game's choices have a column for each player.
    is_game = arrays["choice"].ndim == 2 and arrays["choice"].size > 0
    lengths = {
        each.shape[:1] if name == "choice" and is_game else each.shape for name, each in arrays.items()
    }
    if arrays["unit"].ndim != 1 or len(lengths) > 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"A panel needs flat arrays of one length, but the shapes are {shapes}.")
    if not len(arrays["unit"]):
        raise InputError(f"There are no rows in {origin.name or 'the panel'}.")
    return arrays


def checked_weights(values: np.ndarray, name: str, place: Place) -> np.ndarray:
    if values.dtype.kind not in "fiub":
        raise InputError(f"Weights must be numbers, not {values.dtype}.")
    bad = ~np.isfinite(values) | (values < 0)
    refuse(bad, values, name, place, "A weight must be finite and not negative.")
    if not values.any():
        raise InputError("Every weight is zero. Give some rows a positive weight.")
    return values.astype(np.float64, copy=False)


def _require_positions(codes: np.ndarray, count: int, name: str, place: Place) -> None:
    if codes.min() < 0 or codes.max() >= count:
        refuse((codes < 0) | (codes >= count), codes, name, place, f"It must be a position in {name}_labels.")


def _checked_choices(given: np.ndarray, labels: Any, place: Place) -> tuple[np.ndarray, Any]:
    choice, players = given if given.ndim == 1 else given.ravel(), given.size // len(given)

    def place_of(entry: int) -> str:
        return place(entry // players)

    if choice.dtype.kind in "OUST":
        choice, labels = _factorised(choice, "choice", place_of)
    choice = whole_numbers(choice, "choice", place_of)
    if labels is not None:
        labels = tuple(map(str, labels))
        _require_positions(choice, len(labels), "choice", place_of)
    return choice.reshape(given.shape), labels


def checked_fields(given: Mapping[str, Any], origin: Origin) -> dict[str, Any]:
    """The fields of a panel under construction, converted, checked and sorted."""
    variables = given["variables"]
    if isinstance(given["state"], Mapping) or hasattr(given["state"], "columns"):
        state, variables = named_states(given["state"], np.size(given["unit"]), origin.place)
        given = {**given, "state": state}
    arrays = _arrays(given, origin)

    def place(row: int) -> str:
        return origin.place(arrays["row"][row] if "row" in arrays else row)

    for name in ("period", "state", "increment"):
        if name in arrays:
            arrays[name] = whole_numbers(arrays[name], name, place)
    if arrays["state"].min() < 0:
        refuse(arrays["state"] < 0, arrays["state"], "state", place, "States count from 0.")
    if not any(each.named for each in variables):
        last = arrays["state"].max()
        limits.STATES.check(last + 1.0, f"State {last:,}")
    covariates = checked_columns(given["covariates"], "covariate", len(arrays["unit"]), place)
    outcomes = checked_columns(given["outcomes"], "outcome", len(arrays["unit"]), place)
    require_distinct_names(variables, covariates, outcomes)
    if "increment" in arrays:
        steps = arrays["increment"]
        refuse(steps < -1, steps, "increment", place, "An increment is at least 0, or -1 for none.")
    if "weight" in arrays:
        arrays["weight"] = checked_weights(arrays["weight"], "weight", place)

    arrays["choice"], choice_labels = _checked_choices(arrays["choice"], given["choice_labels"], place)

    unit_labels = None if given["unit_labels"] is None else np.asarray(given["unit_labels"])
    if arrays["unit"].dtype.kind == "i":
        arrays["unit"] = unit = arrays["unit"].astype(np.int64, copy=False)
        if unit_labels is not None:
            _require_positions(unit, len(unit_labels), "unit", place)
    else:
        arrays["unit"], unit_labels = _factorised(arrays["unit"], "unit", place)

    tidy = _in_order(arrays["unit"], arrays["period"], np.greater)
    order = None if tidy else sorting_order(arrays["unit"], arrays["period"])
    if order is not None:
        arrays = {"row": order} | {name: array[order] for name, array in arrays.items()}
        for columns in (covariates, outcomes):
            for name in columns:
                columns[name] = columns[name][order]
                columns[name].flags.writeable = False
    unit, period = arrays["unit"], arrays["period"]
    repeated = np.array([]) if tidy else repeats(unit, period)
    if len(repeated):
        row = int(repeated[0])
        name = label(unit[row] if unit_labels is None else unit_labels[unit[row]])
        raise RepeatedPeriod(
            f"Unit {name} has the same period twice, in {place(row - 1)} and {place(row)} "
            f"({counted(len(repeated), 'duplicate row')} in all).",
            "Give each unit one row per period.",
        )

    require_constant(covariates, unit, place)
    starts = run_starts(unit)
    present = unit[starts[:-1]]
    if present[0] != 0 or present[-1] != len(present) - 1:
        arrays["unit"] = np.repeat(np.arange(len(present)), np.diff(starts))
    unit_labels = present if unit_labels is None else unit_labels[present]
    named = {"variables": variables, "covariates": covariates, "outcomes": outcomes}
    return (
        arrays | named | {"unit_labels": unit_labels, "choice_labels": choice_labels, "unit_starts": starts}
    )
