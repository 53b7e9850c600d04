"""Panels from files and data frames."""

from typing import Any

from ddcjax.data.panel import Panel


def read_panel(
    source: Any, *, unit: str, period: str, state: str, choice: str, weight: str | None = None
) -> Panel:
    """Read a panel from a CSV file or a data frame."""
    import pandas as pd

    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    columns = {"unit": unit, "period": period, "state": state, "choice": choice, "weight": weight}
    return Panel(**{role: frame[name].to_numpy() for role, name in columns.items() if name is not None})
