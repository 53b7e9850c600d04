"""A panel's named columns: state variables, covariates and outcomes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ddcjax.data.names import label
from ddcjax.errors import InputError

Columns = dict[str, Float[np.ndarray, " rows"]]


@dataclass(frozen=True, eq=False)
class StateVariable:
    """One column of the state: the value and the label of each of its levels.

    `closed` is false for a column of plain state numbers, where a model may have further states. `named` is
    true if the user named the variable, for a model to find: the model then says which states there are.
    """

    name: str
    values: np.ndarray
    labels: tuple[str, ...] | None = None
    closed: bool = True
    named: bool = False


def state_numbers(
    levels: Sequence[np.ndarray], variables: Sequence[StateVariable]
) -> Int[np.ndarray, " rows"]:
    """Each row's place among all combinations of the variables' levels. The last varies fastest."""
    sizes = [len(variable.values) for variable in variables]
    if math.prod(sizes) >= 2**62:
        counts = ", ".join(f"{size:,} of {each.name!r}" for size, each in zip(sizes, variables, strict=True))
        raise InputError(
            f"The state variables have too many values ({counts}). Put continuous ones into bins."
        )
    return np.ravel_multi_index(tuple(levels), sizes)


def _flat(given: Any, what: str, rows: int) -> dict[str, np.ndarray]:
    if not hasattr(given, "items") or not all(isinstance(name, str) for name, _ in given.items()):
        raise InputError(f"Give the {what}s by name, as {{'name': values, ...}}.")
    columns = {name: np.asarray(values) for name, values in given.items()}
    for name, values in columns.items():
        if values.shape != (rows,):
            raise InputError(
                f"The {what} {name!r} needs one value for each of the {rows:,} rows, but its shape is {values.shape}."
            )
    return columns


def named_states(
    given: Mapping[str, Any], rows: int, place: Callable[[int], str]
) -> tuple[Int[np.ndarray, " rows"], tuple[StateVariable, ...]]:
    """Each row's state, and the variables, from each variable's value in each row."""
    import pandas as pd

    levels, variables = [], []
    for name, column in _flat(given, "state variable", rows).items():
        codes, values = pd.factorize(column.astype(np.int64) if column.dtype == bool else column, sort=True)
        if rows and codes.min() < 0:
            raise InputError(
                f"The state variable {name!r} has no value in {place(int(codes.argmin()))}. "
                "Fill it in or remove the row."
            )
        values = np.array(values.tolist())
        levels.append(codes)
        variables.append(
            StateVariable(name, values.astype(object) if values.dtype.kind == "U" else values, named=True)
        )
    if not variables:
        raise InputError("Name at least one state variable.")
    return state_numbers(levels, variables) if rows else np.zeros(0, int), tuple(variables)


def checked_columns(given: Any, what: str, rows: int, place: Callable[[int], str]) -> Columns:
    """Read-only copies of the covariates or the outcomes. Only an outcome may be missing."""
    columns = {}
    for name, values in _flat({} if given is None else given, what, rows).items():
        try:
            if values.dtype.kind not in "iufbO":
                raise TypeError
            columns[name] = numbers = values.astype(np.float64)
        except (TypeError, ValueError):
            raise InputError(
                f"The {what} {name!r} must hold numbers. Code labels as numbers, such as 0 and 1."
            ) from None
        bad = np.isinf(numbers) if what == "outcome" else ~np.isfinite(numbers)
        if bad.any():
            row, missing = int(bad.argmax()), ", or NaN if it is missing" * (what == "outcome")
            raise InputError(
                f"The {what} {name!r} is {numbers[row]} in {place(row)}. It must be a finite number{missing}."
            )
        numbers.flags.writeable = False
    return columns


def require_constant(covariates: Columns, unit: np.ndarray, place: Callable[[int], str]) -> None:
    """A covariate describes a unit. The rows must be sorted by unit."""
    for name, values in covariates.items():
        changes = (values[1:] != values[:-1]) & (unit[1:] == unit[:-1])
        if changes.any():
            row = int(changes.argmax())
            raise InputError(
                f"The covariate {name!r} changes within a unit, from {label(float(values[row]))} in {place(row)} to "
                f"{label(float(values[row + 1]))} in {place(row + 1)}. What changes over time needs a law of "
                "motion: make it a state variable, or give each unit one value."
            )


def require_distinct_names(
    variables: Sequence[StateVariable], covariates: Columns, outcomes: Columns
) -> None:
    names = [*(each.name for each in variables), *covariates, *outcomes]
    for name in (*covariates, *outcomes):
        if names.count(name) > 1:
            raise InputError(
                f"{name!r} names two of the state variables, covariates and outcomes. Give each its own name, "
                "as in outcomes={'name': 'column'}."
            )
