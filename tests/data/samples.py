"""One small panel, and the means to save it in other ways and to compare what is read back."""

import numpy as np
import pandas as pd

import ddcjax as dj

ACTIONS = ("keep", "replace")
COLUMNS = {"unit": "bus", "period": "month", "state": "state", "choice": "action"}


def sample_frame(seed=0):
    """Three buses of unequal length, one with a gap, all of which cross a new year."""
    random = np.random.default_rng(seed)
    months = [np.arange(15), np.r_[2:6, 8:14], np.arange(9, 16)]
    rows = sum(map(len, months))
    return pd.DataFrame(
        {
            "bus": np.repeat([7, 12, 5297], list(map(len, months))),
            "month": np.concatenate(months),
            "state": np.r_[0, 3, random.integers(0, 4, rows - 2)],
            "action": np.r_[list(ACTIONS), random.choice(ACTIONS, rows - 2)],
            "w": random.integers(1, 40, rows) / 4 + 0.5,
        }
    )


FRAME = sample_frame()
CSV = FRAME.to_csv(index=False, lineterminator="\n")


def read(source, **options):
    return dj.read_panel(source, **(COLUMNS | {"weight": "w"} | options))


def saved(folder, content, name="panel.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_same(panel, frame=FRAME):
    """The panel holds the frame's rows. Periods may have another origin."""
    assert panel.unit_labels[panel.unit].tolist() == frame["bus"].tolist()
    assert (panel.period - panel.period[0]).tolist() == (frame["month"] - frame["month"].iloc[0]).tolist()
    assert panel.state.tolist() == frame["state"].tolist()
    assert np.array(ACTIONS)[panel.choice_codes(ACTIONS)].tolist() == frame["action"].tolist()
    assert panel.weight.tolist() == frame["w"].tolist()
