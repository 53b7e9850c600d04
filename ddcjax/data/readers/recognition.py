"""Which other shape a table has when it cannot be read as a panel, and the option that reads it."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ddcjax.data.names import find, fold
from ddcjax.data.readers.columns import Column, Load
from ddcjax.data.readers.shapes import by_period, indicator
from ddcjax.errors import InputError


def missing_column_advice(load: Load, missing: str, role: str, varying: Sequence[str]) -> str:
    """What to set, given the role of the column that is missing and the columns that should vary over time."""
    with suppress(InputError):
        table = load((), ())
        families = [by_period(name, table.names) for name in varying if find(name, table.names) is None]
        alike = len(set(map(tuple, families))) == 1 and len(families[0]) > 1
        if alike and (
            len(families) > 1 or not _one_hot([table.column(name) for name in families[0].values()])
        ):
            first, second, *_ = families[0].values()
            return f" Columns such as {first!r} and {second!r} look like periods side by side: set wide=True."
        if role == "unit":
            return " If the rows are of one unit, or of one unit after another, set unit=None."
        if role == "choice" and (advice := indicator_advice(list(map(table.column, table.columns)), missing)):
            return advice
    return ""


def _indicators(columns: Sequence[Column]) -> dict[str, np.ndarray]:
    found = {}
    for column in columns:
        with suppress(InputError):
            if not column.has_missing():
                found[column.name] = indicator(column)
    return found


def _one_hot(columns: Sequence[Column]) -> bool:
    found = _indicators(columns)
    return len(found) == len(columns) > 1 and bool((np.sum(list(found.values()), axis=0) == 1).all())


def indicator_advice(columns: Sequence[Column], stub: str) -> str:
    """Advice if some neighbouring columns of 0 and 1 mark exactly one action in each row."""
    names, runs = list(found := _indicators(columns)), []
    for first in range(len(names)):
        total = found[names[first]].astype(int)
        for last in range(first + 1, len(names)):
            if (total := total + found[names[last]]).max(initial=0) > 1:
                break
            if total.size and total.all():
                runs.append(names[first : last + 1])
    if not runs:
        return ""
    run = max(runs, key=lambda each: (fold(stub) in fold(each[0]), len(each)))
    actions = {re.sub(rf"(?i)^({re.escape(stub)}|d|is)[-_. ]", "", name): name for name in run}
    return f" Exactly one of the columns {run} holds 1 in each row. If they are the choice, set choice={actions}."


def alternatives_advice(columns: Sequence[Column], occasion: np.ndarray) -> str:
    """Advice if each unit and period has a row for each alternative, with one of them marked as chosen."""
    if np.mean(np.bincount(occasion) > 1) < 0.9:
        return ""
    position = pd.Series(occasion).groupby(occasion).cumcount().to_numpy()
    # Of two alternatives that are numbered 0 and 1, the second is always in the same place. The chosen one is not.
    marks = [
        name
        for name, ones in _indicators(columns).items()
        if (np.bincount(occasion, ones) == 1).all() and np.ptp(position[ones]) > 0
    ]
    sizes = Counter(
        {each.name: -len(pd.unique(each.values)) for each in columns if each.name not in marks[:1]}
    )
    by_name = {each.name: each.values for each in columns}
    listing = (
        name
        for name, _ in sizes.most_common()
        if not pd.DataFrame({"occasion": occasion, "value": by_name[name]}).duplicated().any()
    )
    if not marks or (alternative := next(listing, None)) is None:
        return ""
    return (
        f"There seems to be a row for each alternative: set choice={alternative!r} and chosen={marks[0]!r}."
    )
