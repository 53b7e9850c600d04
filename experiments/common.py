"""What the experiments share: the data folder, their tables and remarks, and figure files."""

import os
import textwrap
from pathlib import Path

import pandas as pd

OUTPUT = Path("experiment-output")
#: What the running experiment has shown, as Markdown, for the manual's page of replications.
PAGE = []


def data_folder():
    """The folder of public data sets named by DDCJAX_DATA, or None."""
    return Path(os.environ["DDCJAX_DATA"]) if "DDCJAX_DATA" in os.environ else None


def say(text):
    print("\n" + (wrapped := textwrap.fill(text, 120)))
    PAGE.append(wrapped)


def _cell(value):
    if isinstance(value, tuple):
        return ", ".join(map(_cell, value))
    if isinstance(value, float):
        return "" if value != value else f"{value + 0.0:.6g}"
    return "" if value is None else str(value).replace("|", "\\|")


def show(title, frame):
    print(f"\n{title}\n{frame.to_string(float_format='{:.6g}'.format, na_rep='')}")
    rows = [[" / ".join(filter(None, frame.index.names)), *frame.columns], *frame.itertuples()]
    lines = ["| " + " | ".join(map(_cell, row)) + " |" for row in rows]
    PAGE.append("\n".join([f"**{title}**", "", lines[0], "|---" * len(rows[0]) + "|", *lines[1:]]))


def compare(title, rows, *, against, why=None):
    """Show rows of (what, theirs, ours). `against` says what theirs are, and `why` explains the differences."""
    frame = pd.DataFrame(rows, columns=["what", against, "ours"]).set_index("what").astype(float)
    show(title, frame.assign(difference=frame["ours"] - frame[against]).rename_axis(None))
    if why:
        say(why)


def show_result(result, title=None):
    show(title or result.title(), result.summary())


def save_figure(figure, name):
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=130)
    print(f"Wrote {OUTPUT / name}.png")
