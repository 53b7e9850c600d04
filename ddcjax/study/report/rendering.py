"""Figures as PDF and SVG. Run as a program, it renders the pickled figures that its parent sends it.

Nothing here imports JAX, so that program starts quickly and leaves the devices alone.
"""

import io
import os
import pickle
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from ddcjax.runtime.display.figures import COLOURS

_STYLE: dict[Any, Any] = {
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "text.parse_math": False,
    # The salt and the missing dates make a redrawn report the same bytes.
    "svg.hashsalt": "ddcjax",
    # A colour such as "C1" is looked up only when the figure is drawn.
    "axes.prop_cycle": mpl.cycler(color=COLOURS),  # type: ignore[attr-defined]
}
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def render(figure: Figure) -> dict[str, bytes]:
    """The figure in each format."""
    images = {}
    with styled():
        # Laid out once here, or each format would draw the figure twice.
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
            figure.set_layout_engine("none")
        for form, metadata in _UNDATED.items():
            figure.savefig(image := io.BytesIO(), format=form, metadata=metadata, dpi=200)
            images[form] = image.getvalue()
    return images


if __name__ == "__main__":
    with suppress(EOFError), open(os.dup(1), "wb") as replies:
        os.dup2(2, 1)
        while True:
            pickle.dump(render(pickle.load(sys.stdin.buffer)), replies)
            replies.flush()
