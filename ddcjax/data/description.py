"""A panel in words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ddcjax.data.panel import Panel


def never_visited(panel: "Panel", n_states: int) -> tuple[int, str]:
    """How many states no row is in, and the first few of them."""
    states = np.flatnonzero(np.bincount(panel.state, minlength=n_states) == 0)
    if any(variable.closed for variable in panel.variables):
        names = [panel.state_label(state) for state in states[:5]]
    else:
        names = [str(state + (panel.origin.first_state or 0)) for state in states[:5]]
    return len(states), "; ".join(names) + ("; ..." if len(states) > 5 else "")


def describe(panel: "Panel", n_states: int, actions: Sequence[str] | None) -> dict[str, str]:
    lengths, transitions = np.diff(panel.unit_starts), int(panel.has_next.sum())
    codes = panel.choice if actions is None else panel.choice_codes(actions)
    names = actions or panel.choice_labels
    if names is None:
        values, codes = np.unique(codes, return_inverse=True)
        names = values.tolist()
    chosen = zip(names, np.bincount(codes, minlength=len(names)), strict=True)
    unvisited, examples = never_visited(panel, n_states)
    shortest, longest = lengths.min(), lengths.max()
    facts = {
        "Rows": f"{len(panel):,}",
        "Units": f"{panel.n_units:,}",
        "Rows per unit": f"{shortest:,}" + (f" to {longest:,}" if longest > shortest else ""),
        "Transitions": f"{transitions:,}",
        "Gaps in time": f"{len(panel) - panel.n_units - transitions:,}",
        "Rows dropped for missing values": f"{panel.origin.dropped_missing:,}",
        "Rows dropped as duplicates": f"{panel.origin.dropped_duplicates:,}",
        "States": f"{n_states:,}",
        "States never visited": f"{unvisited:,}" + (f" ({examples})" if unvisited else ""),
        "Choices": ", ".join(f"{name}: {count:,}" for name, count in chosen),
    }
    if panel.weight is not None:
        facts["Weights"] = f"{panel.weight.min():g} to {panel.weight.max():g}, sum {panel.weight.sum():g}"
    if panel.origin.notes:
        facts["Notes"] = " ".join(panel.origin.notes)
    return facts
