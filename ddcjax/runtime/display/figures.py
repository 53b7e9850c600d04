"""The figure style that every plot shares."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = ("#1f5fa8", "#c8501e", "#2e8b57", "#7b4ea3", "#b8860b", "#5f6b76")

_STYLE = {
    "axes.prop_cycle": mpl.cycler(color=COLOURS),  # type: ignore[attr-defined]
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.titlesize": 10,
    "grid.alpha": 0.25,
    "font.size": 9,
    "legend.frameon": False,
    # Names come from users, so a dollar sign must not start a formula.
    "text.parse_math": False,
}


class _NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


@contextmanager
def panels(count: int = 1, columns: int = 2, height: float = 2.8) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with `count` panels. Draw inside the `with` block, where the style holds."""
    columns = min(columns, count)
    rows = -(-count // columns)
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = _NotebookFigure(figsize=(max(5.6, 4.0 * columns), height * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
        yield figure, axes
        for each in axes:
            # Later ticks are made outside the style, so these labels are settled here.
            for axis in (each.xaxis, each.yaxis):
                if axis.get_scale() in ("log", "symlog") and axis.isDefault_majfmt:
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter("")
