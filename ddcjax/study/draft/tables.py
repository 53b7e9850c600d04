"""The tables of a study, guessed from the columns of a data file."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ddcjax.data.names import label
from ddcjax.data.readers.columns import Format
from ddcjax.data.readers.tables import load_table, read_table
from ddcjax.dynamic.transitions.selection import select_laws
from ddcjax.errors import DataWarning, InputError, require_known, warn
from ddcjax.study.build.observations import read_study_panel
from ddcjax.study.draft.roles import MOST_LEVELS, ROLES, distinct_values, guess_roles
from ddcjax.study.spec.formulas import is_name
from ddcjax.study.spec.messages import collecting
from ddcjax.study.spec.schema import FORMAT_KEYS, DataSpec, StateSpec

_BINS, _MOST_STATES = 10, 400

_MEANINGS = {
    "frequency": "The shares of the observed moves.",
    "increments": "The state climbs by 0, 1, 2, ... with the same chances everywhere.",
    "reset": "After these, it does not matter where the state was.",
    "step_after_reset": "A reset leads to the first state for certain.",
    "exogenous": "The actions do not move it.",
    "unvisited": 'The rule where no move is seen. Or "uniform" or "error".',
}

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


def _state(column: pd.Series, name: str, most: int) -> tuple[list[str], dict[str, str]]:
    """The lines of one state's table, and its terms in a linear utility by the suffix of their parameter."""
    lines, values = [f"[states.{_key(name)}]", f"column = {_quoted(column.name)}"], column.dropna()
    if values.dtype.kind not in "iufb":
        levels = distinct_values(column)
        if len(levels) > MOST_LEVELS:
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


def _motion(frame: pd.DataFrame, tables: str, actions: list[str]) -> tuple[list[str], int]:
    """The tables of a law of motion that fits the panel of these tables, and by how many rows its choices are late."""
    found = tomllib.loads(tables)
    data = DataSpec.model_construct(**found["data"], drop_missing=True, drop_duplicates=True)
    states = {name: StateSpec.model_construct(**table) for name, table in found["states"].items()}
    lag, laws = 0, [{"method": "frequency"}]
    # If there is no panel, `check` will say why.
    with suppress(InputError), collecting([]):
        panel = read_study_panel(frame, data, states)
        lag, laws = select_laws(panel, actions, all(state.size for state in states.values()))
    headers = ["transitions"] if len(laws) == 1 else [f"states.{_key(name)}.transitions" for name in states]
    lines = []
    for header, law in zip(headers, laws, strict=True):
        law |= {"unvisited": "stay"} if law["method"] == "frequency" else {}
        lines += ["", f"[{header}]"]
        lines += [f"{k} = {_quoted(v)}  # {_MEANINGS[v if k == 'method' else k]}" for k, v in law.items()]
    return lines, lag


def draft(data: Path, folder: Path, settings: Mapping[str, str]) -> str:
    for key in settings:
        require_known(key, (*ROLES, *FORMAT_KEYS), "setting")
    form: dict[str, Any] = {key: settings[key] for key in FORMAT_KEYS if key in settings}
    if form.get("header_line", "").isdecimal():
        form["header_line"] = int(form["header_line"])
    frame = read_table(data, **form)
    for name, column in frame.select_dtypes("float").items():
        if ((column == column.round()) & (column.abs() < 2**53)).all():
            frame[name] = column.astype(int)
    roles = guess_roles(frame, settings)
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
        *(
            f"{role} = {_quoted(roles[role] if len(roles[role]) > 1 else roles[role][0])}"
            for role in ROLES[:3]
        ),
    ]
    (choice,), values = roles["choice"], distinct_values(frame[roles["choice"][0]])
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
    most = min(MOST_LEVELS, round(_MOST_STATES ** (1 / len(roles["state"]))))
    for column in roles["state"]:
        table, own = _state(frame[column], _new_name(column, taken), most)
        lines, terms = [*lines, *table, ""], terms | own
    if spare := [name for name in frame.columns if name not in used and frame[name].nunique() > 1]:
        lines += [
            f"# [states.{_key(_new_name(spare[0], set(taken)))}]  # Another state variable, for the formulas below.",
            f"# column = {_quoted(spare[0])}",
            "",
        ]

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

    motion, lag = _motion(frame, "\n".join(lines), list(actions.values()))
    lines += motion
    if lag:
        found = (
            f"The state's moves show that each choice is recorded one row {'late' if lag == 1 else 'early'}."
        )
        lines.insert(lines.index("[data]") + 2, f"choice_lag = {lag}  # {found}")
        warn(f"{found} The draft sets choice_lag = {lag}.", DataWarning)
    lines += ["", "[parameters]  # What is estimated, and where the search starts."]
    lines += [f"{_key(name)} = 0.0" for name in parameters]
    return "\n".join(lines) + "\n" + _REST.format(parameter=_key(parameters[0]))
