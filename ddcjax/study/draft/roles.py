"""Which columns of a data file hold the unit, the period, the choice and the state."""

import re
from collections.abc import Mapping
from itertools import product

import pandas as pd

from ddcjax.data.names import find, fold, label
from ddcjax.data.readers.dates import part_named
from ddcjax.errors import InputError, suggestion

ROLES = ("unit", "period", "choice", "state")
MOST_LEVELS = 200
_MOST_ACTIONS = 20
_SUFFIX = r"([_ ]?(id|no|num|number|index|code))?"
# A name has the first role that it fits, so period_id and action_id are not units.
_USUAL_NAMES = {
    "period": rf"(t|period|time|year|month|quarter|week|day|date|wave){_SUFFIX}",
    "choice": rf"(choice|act|action|decision|chosen){_SUFFIX}|replace.*",
    "state": r"state.*",
    "none": r"|unnamed.*|column ?\d+|index|level_0|__index_level_\d+__|_n|(row|obs)"
    + _SUFFIX
    + r"|weights?|wg?t",
    "unit": rf"(unit|firm|person|individual|household|agent|plant|bus|machine|market){_SUFFIX}"
    r"|[ph]?id|identifier|.*[_ ]id|id[_ ].*",
}


def distinct_values(column: pd.Series) -> list[str]:
    """The values of a column in order, with the most common spelling of each."""
    usual = {fold(label(each)): each for each in reversed(column.value_counts().index.tolist())}
    values = list(usual.values())
    if column.dtype == "category":
        return [label(each) for each in column.cat.categories if each in values]
    return list(map(label, sorted(values, key=fold if column.dtype.kind == "O" else None)))


def _usual_role(name: str) -> str | None:
    return next((role for role, pattern in _USUAL_NAMES.items() if re.fullmatch(pattern, fold(name))), None)


def guess_roles(frame: pd.DataFrame, settings: Mapping[str, str]) -> dict[str, list[str]]:
    """The columns of each role: as set, or else by their names and by what they hold."""
    columns, distinct, roles = list(frame.columns), frame.nunique(), dict[str, list[str]]()
    for name in distinct.index[distinct <= MOST_LEVELS]:
        distinct[name] = len(distinct_values(frame[name]))
    usual = {name: _usual_role(name) for name in columns}
    if set(usual.values()) == {"none"}:  # The file has no header.
        usual = dict.fromkeys(columns)

    def named(name: str) -> str:
        if (position := find(name, columns)) is None:
            raise InputError(f"There is no column {name!r}. {suggestion(name, columns)}")
        return columns[position]

    def free(*kinds: str | None) -> list[str]:
        """The columns that vary and have no role yet, with names of these kinds, in that order."""
        taken = [name for each in roles.values() for name in each]
        return [
            n for kind in kinds for n in columns if usual[n] == kind and distinct[n] > 1 and n not in taken
        ]

    def settle(role: str, fitting: list[str]) -> None:
        if not fitting and role not in roles:
            raise InputError(
                f"Cannot tell which of the columns {columns} holds the {role}. Add --set {role}=COLUMN."
            )
        roles.setdefault(role, fitting)

    for role in ROLES:
        if role in settings:
            is_list = role in ("state", "period") and find(settings[role], columns) is None
            roles[role] = list(map(named, settings[role].split(",") if is_list else [settings[role]]))
    # A column that is named as the unit may hold just one.
    units = free("unit") or [name for name in columns if usual[name] == "unit"]
    units = roles.get("unit") or [name for name in units + free(None) if distinct[name] < len(frame)]
    periods = [[[name] for name in each] for each in (free("period"), free(None, "unit"), free("none"))]
    periods[0] = _calendars(frame, free("period", None), periods[0], units)
    periods = [[roles["period"]]] if "period" in roles else periods
    pairs = (pair for each in periods for pair in product(units, each) if pair[0] not in pair[1])
    unit, period = next((pair for pair in pairs if _is_panel(frame, *pair)), (None, None))
    settle("unit", [unit] if unit else units[:1])
    settle("period", period or free("period")[:1])

    frame = frame.sort_values(roles["period"])
    within = frame.groupby(roles["unit"][0])
    changing = [name for name in free(None, "period", "unit") if within[name].nunique().max() > 1]
    few = sorted((name for name in reversed(changing) if distinct[name] <= _MOST_ACTIONS), key=distinct.get)
    # Of a column and its value a period earlier, the first is a choice and the second a state.
    earlier = within[few].shift()
    lags = {a: b for a, b in product(few, few) if (earlier[a].eq(frame[b]) | earlier[a].isna()).all()}
    few.sort(key=lambda name: (distinct[name], name not in lags))
    settle("choice", sorted(free("choice"), key=lambda name: distinct[name] > _MOST_ACTIONS)[:1] or few[:1])
    lag = lags.get(roles["choice"][0])
    flawed = (distinct > MOST_LEVELS) * 1 + frame.isna().any() * 2
    others = sorted(free(None), key=lambda name: (name != lag, name not in changing, flawed[name]))
    # "state" may also be where a unit lives, which never changes.
    moving = [name for name in free("state") if within[name].nunique().max() > 1]
    settle("state", moving or (others + free("state", "period", "unit"))[:1])
    if not 2 <= distinct[roles["choice"][0]] <= _MOST_ACTIONS:
        raise InputError(
            f"A draft takes 2 to {_MOST_ACTIONS} actions, but column {roles['choice'][0]!r} has "
            f"{distinct[roles['choice'][0]]:,} values. Add --set choice=COLUMN."
        )
    return roles


def _calendars(
    frame: pd.DataFrame, names: list[str], singles: list[list[str]], units: list[str]
) -> list[list[str]]:
    """The periods to try: single columns, and dates in parts such as year and month where one part falls short."""
    named = {part_named(name): name for name in reversed(names)}
    forms = ("year quarter", "year month", "year week", "year month day", "day hour", "year month day hour")
    joined = [[named[part] for part in form.split()] for form in forms if set(form.split()) <= named.keys()]
    if not joined or not units:
        return singles
    # A month may be unique within each unit and still start again at the new year.
    restarting = [[name] for each in joined for name in each[1:] if frame[name].nunique() <= 12]
    tried = [each for each in singles if each not in restarting] + joined + restarting
    repeats = [frame.duplicated([units[0], *each]).sum() for each in tried]
    return [each for _, each in sorted(zip(repeats, tried, strict=True), key=lambda pair: pair[0])]


def _is_panel(frame: pd.DataFrame, unit: str, periods: list[str]) -> bool:
    """Whether few rows repeat a unit and period, and numbered periods mostly advance by one fixed step."""
    rows, period = frame[[unit, *periods]].dropna(), periods[0]
    if not len(rows) or rows.duplicated().mean() > 0.1:
        return False
    if len(periods) > 1 or rows[period].dtype.kind not in "iuf" or _usual_role(period) == "period":
        return True
    steps = rows.sort_values(period).groupby(unit)[period].diff().value_counts()
    return bool(steps.max() > steps.sum() / 2)
