"""The range of each target from each source, as a table and as nested bars."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddcjax.errors import require_known
from ddcjax.inference.replication.summaries import MOST_PANELS, columns, percent
from ddcjax.runtime.packing import Params
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BySource = dict[str, Params]

#: In the order of the table, each with its colour.
SOURCES = {"sampling": "C5", "fixed": "C0", "shocks": "C1", "equilibrium": "C2", "joint": "C3", "all": "C3"}


class Robustness(Result):
    """The result of `robustness`.

    Attributes:
        value: Each target at the fit.
        lower: `lower[target][source]`, in the target's shape. A source that does not apply has no entry.
            Likewise `upper`.
        converged: `converged[target][source]`. If not, the true range may be wider, or an end is NaN.
        left_out: `left_out[target][source]` says why a source does not apply.
        varies: `varies[target][source]` says in words what moves.
        box, delta, divergence, level, errors: What was asked for.
        remarks: What else a reader must know.
    """

    kind = "robustness"

    value: Params
    lower: BySource
    upper: BySource
    converged: BySource
    left_out: dict[str, dict[str, str]]
    varies: dict[str, dict[str, str]]
    box: dict[str, Float[np.ndarray, " 2"]] | None
    delta: float | None
    level: float
    divergence: str = eqx.field(static=True)
    errors: str = eqx.field(static=True)
    remarks: tuple[str, ...] = eqx.field(static=True)

    def _entries(self) -> dict[str, tuple[str, float, dict[str, tuple[Any, ...]]]]:
        """For each entry of each target: the target's name, its value, and its ends and convergence by source."""
        entries = {}
        for name, value in self.value.items():
            tables = {
                source: [
                    columns({name: each[name][source]}) for each in (self.lower, self.upper, self.converged)
                ]
                for source in self.lower[name]
            }
            for label, number in columns({name: value}).items():
                ends = {source: tuple(each[label].item() for each in own) for source, own in tables.items()}
                entries[label] = name, float(number), ends
        return entries

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        rows = []
        for label, (name, value, ends) in self._entries().items():
            rows.append((label, "estimate", value, value, 0.0, "", True))
            for source, (lower, upper, converged) in ends.items():
                # One equilibrium, solved twice, differs from itself by rounding.
                width = 0.0 if upper - lower <= 1e-12 * abs(value) else upper - lower
                rows.append((label, source, lower, upper, width, self.varies[name][source], converged))
        headings = ["target", "source", "lower", "upper", "width", "what varies", "converged"]
        return pd.DataFrame(rows, columns=headings).set_index(["target", "source"])

    def summary(self) -> "pd.DataFrame":
        frame = self.to_frame()
        return frame.drop(columns="converged") if frame["converged"].all() else frame

    def title(self) -> str:
        return "How much is assumption: the range from each source"

    def notes(self) -> list[str]:
        used, asked = {source for each in self.lower.values() for source in each}, []
        if "sampling" in used:
            asked.append(f"{percent(self.level)} confidence, from {self.errors} errors")
        if "fixed" in used and self.box:
            asked += [f"{name} in [{low:.6g}, {high:.6g}]" for name, (low, high) in self.box.items()]
        if used & {"shocks", "joint"}:
            asked.append(f"shocks within a {self.divergence} divergence of {self.delta:g}")
        reasons: dict[tuple[str, str], list[str]] = {}
        for name, own in self.left_out.items():
            for source, reason in own.items():
                reasons.setdefault((source, reason), []).append(name)
        missing = [
            f"Left out{'' if len(names) == len(self.value) else ' for ' + ', '.join(names)}: {source}. {reason}"
            for (source, reason), names in reasons.items()
        ]
        return [f"With {'; '.join(asked)}."] * bool(asked) + missing + list(self.remarks)

    def plot(self, names: list[str] | None = None) -> "Figure":
        """A panel for each target, with a bar for each source and a line at the estimate.

        By default the first twelve targets are drawn. A hatched bar did not converge.
        """
        from ddcjax.runtime.display.figures import panels

        entries = self._entries()
        for name in names or []:
            require_known(name, [*self.value, *entries], "target")
        labels = [label for label, own in entries.items() if not names or {label, own[0]} & set(names)]
        labels = labels if names else labels[:MOST_PANELS]
        height = 1.1 + 0.36 * max(len(entries[label][2]) for label in labels)
        with panels(len(labels), height=height) as (figure, axes):
            for each, label in zip(axes, labels, strict=True):
                _draw(each, label, *entries[label][1:])
        return figure


def _draw(axes: "Axes", label: str, value: float, ends: dict[str, tuple[Any, ...]]) -> None:
    finite = [value, *(end for each in ends.values() for end in each[:2] if np.isfinite(end))]
    room = 0.2 * (np.ptp(finite) or abs(value) or 1.0)
    left, right = min(finite) - room, max(finite) + room
    for row, (source, (lower, upper, converged)) in enumerate(ends.items()):
        # An end that is unknown or infinite runs off the panel.
        low, high = lower if np.isfinite(lower) else left, upper if np.isfinite(upper) else right
        colour, hatch = SOURCES.get(source, "C4"), None if converged else "///"
        alpha = 0.35 if source == "all" else 0.8
        axes.barh(
            row,
            high - low,
            0.55,
            low,
            color=colour,
            edgecolor="black" if hatch else colour,
            alpha=alpha,
            hatch=hatch,
        )
        for end, place, shift, align in ((lower, low, -3, "right"), (upper, high, 3, "left")):
            axes.annotate(
                f"{end:.3g}",
                (place, row),
                (shift, 0),
                textcoords="offset points",
                ha=align,
                va="center",
                size=8,
            )
    axes.axvline(value, color="black", linewidth=0.9)
    axes.set_yticks(range(len(ends)), list(ends))
    axes.grid(axis="y", visible=False)
    axes.set(
        title=f"{label}: {value:.4g} at the fit", xlim=(left, right), ylim=(max(len(ends), 1) - 0.4, -0.6)
    )
