"""What the experiments share: the data folder, a table of published figures beside ours, and figure files."""

import os
from pathlib import Path

import pandas as pd

OUTPUT = Path("experiment-output")


def data_folder():
    """The folder of public data sets named by DDCJAX_DATA, or None."""
    return Path(os.environ["DDCJAX_DATA"]) if "DDCJAX_DATA" in os.environ else None


def compare(title, rows):
    """Print rows of (what, published, ours). `published` is None where the source prints no figure."""
    frame = pd.DataFrame(rows, columns=["what", "published", "ours"]).set_index("what").astype(float)
    frame["difference"] = frame["ours"] - frame["published"]
    table = frame.rename_axis(None).to_string(float_format="{:.6g}".format, na_rep="")
    print(f"\n{title}\n{table}")


def save_figure(figure, name):
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=130)
    print(f"Wrote {OUTPUT / name}.png")
