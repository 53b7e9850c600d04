"""The numbers behind the report's slider: a stored sweep over one parameter, already written out."""

from typing import Any

import numpy as np

from ddcjax.inference.replication.summaries import columns
from ddcjax.runtime.display import numerals
from ddcjax.runtime.display.labels import Labels
from ddcjax.study.results import StudyResults

_MOST_POINTS, _MOST_ROWS = 201, 16

#: The page's one script. It only ever sets `textContent`.
SCRIPT = """
const data = JSON.parse(document.getElementById("slider-data").textContent), range = document.getElementById("range");
function show() {
  document.getElementById("at").textContent = data.at[range.value];
  document.querySelectorAll("#slider tbody tr").forEach((row, i) => {
    [row.cells[1].textContent, row.cells[2].textContent] = data.rows[i].cells[range.value];
  });
}
range.addEventListener("input", show);
range.hidden = false;
show();
"""


def slider(found: StudyResults) -> dict[str, Any] | None:
    """From the first sweep over beta alone, or else over another one parameter. It starts at the fit's own value."""
    sweeps = [each for each in found.results.values() if each.kind == "sweep" and len(each.grid) == 1]  # type: ignore[attr-defined]
    if not sweeps:
        return None
    sweep: Any = min(sweeps, key=lambda each: "beta" not in each.grid)  # type: ignore[attr-defined]
    ((name, axis),), label = sweep.grid.items(), Labels(found.labels)
    own = np.abs(axis - columns(found["estimates"].fixed)[name]).argmin()
    spread = np.argsort(axis)[np.linspace(0, len(axis) - 1, _MOST_POINTS).round().astype(int)]
    kept = sorted({own, *spread}, key=lambda at: axis[at])
    errors, rows = columns(sweep.standard_error, 1), []
    for target, values in list(columns(sweep.value, 1).items())[:_MOST_ROWS]:
        cells = [list(map(str, numerals.with_error(values[at], errors[target][at]))) for at in kept]
        rows.append({"name": label(target), "cells": cells})
    ended = np.zeros(len(axis), bool) if sweep.past_end is None else sweep.past_end
    places = zip(numerals.distinct(axis[kept].tolist()), ended[kept], strict=True)
    at = [f"{value}{' (on another branch than the fit)' * bool(is_past)}" for value, is_past in places]
    return {"name": label(name), "at": at, "start": kept.index(own), "rows": rows}
