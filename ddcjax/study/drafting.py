"""A first study file: a copy of a bundled one, or a draft from the columns of a data file."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ddcjax.data.names import find, fold, label
from ddcjax.errors import DataWarning, InputError, require_known, suggestion, warn
from ddcjax.study.formulas import is_name
from ddcjax.study.source import BUNDLED, bundled_names

if TYPE_CHECKING:
    import pandas as pd

_ROLES = ("unit", "period", "choice", "state")
_FORM = ("encoding", "delimiter", "decimal", "sheet", "header_line")
_USUAL_NAMES = {
    "unit": r"id|unit|firm|person|individual|household|agent|plant|bus|machine|market|[ph]id|.*[_ ]id|id[_ ].*",
    "period": r"t|period|time|year|month|quarter|week|day|date|wave",
    "choice": r"choice|act|action|decision|chosen|replace.*",
    "state": r"state.*",
}
_MOST_ACTIONS, _MOST_LEVELS, _BINS, _MOST_STATES, _LONGEST_STEP = 20, 200, 10, 400, 10

_REST = """
[fixed]
beta = 0.95  # The discount factor per period.

[estimator]
name = "NFXP"
# errors = "cluster"  # By unit. Or "hessian", "opg", "two-step" or "sandwich".

# [counterfactuals.policy]
# params.{parameter} = "0.9 * {parameter}"

# [targets.welfare]
# quantity = "welfare_change"
# counterfactual = "policy"

[analyses.sweep]  # Re-estimate at each of these discount factors.
grid.beta = {{ from = 0.0, to = 0.99, points = 100 }}

# [analyses.bootstrap]
# replicates = 1000

# [analyses.distribution_bounds]  # How far could another distribution of the shocks move it?
# target = "welfare"
# delta = [0.01, 0.1]
"""


def write_study(path: Path, origin: str, settings: Mapping[str, str]) -> Path:
    """Write a study at `path`, which must be new. `settings` names columns and the form of a data file."""
    path = path.expanduser()
    path = path if path.suffix else path.parent / f"{path.name}.toml"
    if path.suffix.casefold() != ".toml":
        raise InputError(
            f"A study file ends in .toml. For a data file, type: ddcjax new study.toml --from {path}"
        )
    if origin in bundled_names():
        if settings:
            raise InputError("--set is for a draft from a data file. Edit the copy of a bundled study.")
        text = (BUNDLED / f"{origin}.toml").read_text(encoding="utf-8")
    elif not Path(origin).suffix and not Path(origin).exists():
        raise InputError(
            f"There is no data file or bundled study {origin!r}. {suggestion(origin, bundled_names())}"
        )
    else:
        text = _draft(Path(origin).expanduser(), path.parent, settings)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} already exists. Choose another name, or remove it.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    return path


def _quoted(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_]+", text) else _quoted(text)


def _new_name(text: str, taken: set[str]) -> str:
    """A name for formulas that resembles `text` and is not yet taken."""
    name = re.sub(r"\W+", "_", text).strip("_")
    name = name if is_name(name) else re.sub(r"[^A-Za-z0-9_]", "", f"x_{name}")
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _roles(frame: "pd.DataFrame", settings: Mapping[str, str]) -> dict[str, list[str]]:
    """The columns of each role: as set, or else by their names, or else by what they hold."""
    columns, distinct, roles = list(frame.columns), frame.nunique(), dict[str, list[str]]()
    for name in distinct.index[distinct <= _MOST_LEVELS]:
        distinct[name] = len(_spellings(frame[name]))

    def named(name: str) -> str:
        if (position := find(name, columns)) is None:
            raise InputError(f"There is no column {name!r}. {suggestion(name, columns)}")
        return columns[position]

    def free() -> list[str]:
        return [
            name
            for name in columns
            if distinct[name] > 1 and not any(name in each for each in roles.values())
        ]

    for role in _ROLES:
        if role in settings:
            roles[role] = list(map(named, settings[role].split(",") if role == "state" else [settings[role]]))
    for role, pattern in _USUAL_NAMES.items():
        if role not in roles and (usual := [name for name in free() if re.fullmatch(pattern, fold(name))]):
            roles[role] = usual if role == "state" else usual[:1]
    for role in _ROLES:
        if role in roles:
            continue
        fitting: Iterable[str] = free()
        if role == "period":
            fitting = (
                name for name in fitting if not frame.dropna().duplicated([*roles["unit"], name]).any()
            )
        elif role == "choice":
            fitting = sorted(
                (name for name in reversed(free()) if distinct[name] <= _MOST_ACTIONS), key=distinct.get
            )
        elif role == "unit":
            fitting = (name for name in fitting if distinct[name] < len(frame))
        if (first := next(iter(fitting), None)) is None:
            raise InputError(
                f"Cannot tell which of the columns {columns} holds the {role}. Add --set {role}=COLUMN."
            )
        roles[role] = [first]
    if not 2 <= distinct[roles["choice"][0]] <= _MOST_ACTIONS:
        raise InputError(
            f"A draft takes 2 to {_MOST_ACTIONS} actions, but column {roles['choice'][0]!r} has "
            f"{distinct[roles['choice'][0]]:,} values. Add --set choice=COLUMN."
        )
    return roles


def _spellings(column: "pd.Series") -> list[str]:
    """The values of a column in order, with the most common spelling of each."""
    usual = {fold(label(each)): each for each in reversed(column.value_counts().index.tolist())}
    values = list(usual.values())
    return list(map(label, sorted(values, key=fold if column.dtype.kind == "O" else None)))


def _state(column: "pd.Series", name: str, most: int) -> tuple[list[str], dict[str, str]]:
    """The lines of one state's table, and its terms in a linear utility by the suffix of their parameter."""
    lines, values = [f"[states.{_key(name)}]", f"column = {_quoted(column.name)}"], column.dropna()
    if values.dtype.kind not in "iufb":
        levels = _spellings(column)
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"Column {column.name!r} has {len(levels):,} labels. Add --set state=COLUMN,COLUMN."
            )
        words = [level for level in levels if not re.fullmatch(r"[-+]?[\d.,]+", level)]
        if 0 < len(words) < len(levels) / 2:
            warn(
                f"Column {column.name!r} holds {words[0]!r} among numbers, so the draft takes all its values as "
                "labels. If they are numbers, correct that cell and draft again.",
                DataWarning,
            )
        terms = {level: f"({name} == '{level}')" for level in levels[1:] if "'" not in level}
        return [*lines, f"levels = {_quoted(levels)}"], terms
    lowest, size = int(values.min()), int(values.max()) - int(values.min()) + 1
    if (values == np.rint(values)).all() and size <= most:
        lines += [f"first_state = {lowest}", f"size = {size}  # The values seen. The model may have more."]
    else:
        lines.append(f"bins = {_BINS}  # Of equal width. Or list the edges.")
    return lines, {name: name}


def _renewals(frame: "pd.DataFrame", roles: dict[str, list[str]]) -> list[str] | None:
    """The choices after which the one state falls, if it climbs in short steps after the others."""
    (unit,), (period,), (choice,), states = (roles[role] for role in _ROLES)
    if len(states) > 1 or frame[states[0]].dtype.kind not in "iu" or frame[period].dtype.kind not in "iuM":
        return None
    frame = frame.sort_values([unit, period])
    following = frame.groupby(unit)[states[0]].shift(-1)
    steps, falls = following - frame[states[0]], following < frame[states[0]]
    renews = frame[choice].isin(frame[choice][falls])
    if renews.all() or steps[~renews].max() > _LONGEST_STEP or following[renews].max() > _LONGEST_STEP:
        return None
    return _spellings(frame[choice][renews])


def _draft(data: Path, folder: Path, settings: Mapping[str, str]) -> str:
    from ddcjax.data.columns import Format
    from ddcjax.data.formats import load_table, read_table

    for key in settings:
        require_known(key, (*_ROLES, *_FORM), "setting")
    form: dict[str, Any] = {key: settings[key] for key in _FORM if key in settings}
    if form.get("header_line", "").isdecimal():
        form["header_line"] = int(form["header_line"])
    frame = read_table(data, **form)
    for name, column in frame.select_dtypes("float").items():
        if ((column == column.round()) & (column.abs() < 2**53)).all():
            frame[name] = column.astype(int)
    roles = _roles(frame, settings)
    try:
        file = Path(os.path.relpath(data, folder)).as_posix()
    except ValueError:  # On another drive.
        file = data.absolute().as_posix()
    lines = [
        "# A draft. The columns' roles, the utilities and the transitions are guesses: check each.",
        f"# The columns of the data: {', '.join(map(_quoted, frame.columns))}.",
        f"title = {_quoted(data.stem)}",
        "",
        "[data]",
        f"file = {_quoted(file)}",
        *(f"{key} = {_quoted(value)}" for key, value in form.items()),
        *(f"{role} = {_quoted(roles[role][0])}" for role in _ROLES[:3]),
    ]
    (choice,), values = roles["choice"], _spellings(frame[roles["choice"][0]])
    actions = dict(zip(values, values, strict=True))
    if frame[choice].dtype.kind in "iufb":
        known = load_table(data, Format(**form), [choice]).column(choice).value_labels
        actions = {value: f"{choice}_{value}" for value in values} | {
            label(value): text for value, text in known.items() if label(value) in values
        }
        lines.append(
            f"choices = {{ {', '.join(f'{_key(key)} = {_quoted(name)}' for key, name in actions.items())} }}"
        )
    used = [name for names in roles.values() for name in names]
    incomplete = int(frame[used].isna().any(axis=1).sum())
    lines += [
        '# weight = "COLUMN"  # Sampling weights.',
        f"# drop_missing = true  # Rows with a missing value in the columns used here: {incomplete:,}.",
        "",
    ]

    taken, terms = {"beta"}, dict[str, str]()
    most = min(_MOST_LEVELS, round(_MOST_STATES ** (1 / len(roles["state"]))))
    for column in roles["state"]:
        table, own = _state(frame[column], _new_name(column, taken), most)
        lines, terms = [*lines, *table, ""], terms | own
    if spare := [name for name in frame.columns if name not in used and frame[name].nunique() > 1]:
        lines += [
            f"# [states.{_key(_new_name(spare[0], set(taken)))}]  # Another state variable, for the formulas below.",
            f"# column = {_quoted(spare[0])}",
            "",
        ]
    is_binned = any(line.startswith("bins") for line in lines)

    first, *others = actions.values()
    lines += [
        "[actions]  # Each action's utility. Only differences matter, so one is 0.",
        f'{_key(first)} = "0"',
    ]
    parameters = []
    for action in others:
        names = [_new_name(f"{action}_{suffix}", taken) for suffix in ("constant", *terms)]
        products = (f"{name} * {term}" for name, term in zip(names[1:], terms.values(), strict=True))
        lines.append(f"{_key(action)} = {_quoted(' + '.join([names[0], *products]))}")
        parameters += names

    lines += ["", "[transitions]"]
    if is_binned or (renewals := _renewals(frame, roles)) is None:
        lines += ['method = "frequency"  # The shares of the observed moves.']
        lines += ['unvisited = "stay"  # The rule where no move is seen. Or "uniform" or "error".']
    else:
        lines += [
            'method = "increments"  # The state climbs by 0, 1, 2, ... with the same chances everywhere.'
        ]
        lines += [
            f"reset = {_quoted([actions[each] for each in renewals])}  # These send it back to the start."
        ]
    lines += ["", "[parameters]  # What is estimated, and where the search starts."]
    lines += [f"{_key(name)} = 0.0" for name in parameters]
    return "\n".join(lines) + "\n" + _REST.format(parameter=_key(parameters[0]))
