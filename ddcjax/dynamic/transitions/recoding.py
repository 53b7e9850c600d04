"""Panels recoded so that they follow the timing and the state that a model assumes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddcjax.data import Panel
from ddcjax.data.names import action_names
from ddcjax.errors import InputError


def changed(panel: Panel, **fields: Any) -> Panel:
    """The panel with other arrays."""
    if panel.origin.first_state is None and not panel.state.min():  # Recoding may remove the proof of this.
        fields.setdefault("origin", replace(panel.origin, first_state=0))
    fields.setdefault("unit", panel.unit_labels[panel.unit])
    return replace(panel, unit_labels=None, **fields)


def align_choices(panel: Panel, lag: int) -> Panel:
    """Put each choice, and the outcomes observed with it, on the row with the state in which it was made.

    Args:
        panel: The data. A row whose choice is not in them, such as a unit's last if `lag` is 1, is dropped.
        lag: 1 if each choice is recorded one period late, and -1 if one period early.
    """
    if lag not in (1, -1):
        raise InputError(f"lag must be 1 for choices recorded one row late, or -1 for early, not {lag!r}.")
    rows = np.flatnonzero(panel.has_next) + (lag == -1)
    if not len(rows):
        raise InputError("The choices cannot be moved: no unit is seen in two consecutive periods.")
    names = [name for name in ("period", "state", "weight", "increment") if getattr(panel, name) is not None]
    return changed(
        panel,
        unit=panel.unit_labels[panel.unit[rows]],
        choice=panel.choice[rows + int(lag)],
        covariates={name: values[rows] for name, values in panel.covariates.items()},
        outcomes={name: values[rows + int(lag)] for name, values in panel.outcomes.items()},
        row=rows if panel.row is None else panel.row[rows],
        **{name: getattr(panel, name)[rows] for name in names},
    )


def since_reset(panel: Panel, actions: Sequence[str], reset: Sequence[str] | str) -> Panel:
    """Measure a running total, such as an odometer, from the unit's latest row with an action in `reset`.

    Until a unit's first such row the total stays as it is. A reset within a gap in time cannot be seen.
    """
    if any(variable.closed for variable in panel.variables):
        raise InputError(
            "A running total must be the only state variable, in whole numbers without bins or levels. "
            "Otherwise subtract its value at the latest reset before the data are read."
        )
    renews = np.isin(actions, action_names(reset, actions))[panel.choice_codes(actions)]
    latest = np.r_[-1, np.maximum.accumulate(np.where(renews, np.arange(len(panel)), -1))[:-1]]
    state = panel.state - np.where(latest >= panel.unit_starts[panel.unit], panel.state[latest], 0)
    if state.min() < 0:
        raise InputError(
            f"The state is not a running total: in {panel.locate(int(state.argmin()))} it is lower than at the "
            "reset before. Use it as it is."
        )
    variables = tuple(
        replace(each, values=each.values[: state.max() + 1], labels=None) for each in panel.variables
    )
    return changed(panel, state=state, variables=variables)
