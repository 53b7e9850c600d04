"""The bus model in Rust's convention, as the plain arrays that every program in the race is given."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

STATES = 90
START = (5.0, 1.0)
BETAS = np.arange(10_000) * 1e-4


def read_frame():
    """Group 4, with each month's mileage increment as "usage"; it is NaN in a bus's first month."""
    frame = pd.read_csv(Path(os.environ["DDCJAX_DATA"]) / "rust" / "group4_panel.csv")
    before = frame.groupby("bus").shift()
    return frame.assign(usage=frame["state"] - before["state"].where(before["replace"] != 1, -1))


def counts(frame):
    table = np.zeros((STATES, 2))
    used = frame.dropna()
    np.add.at(table, (used["state"], used["replace"]), 1)
    return table


def transitions(frame):
    steps = np.bincount(frame["usage"].dropna().astype(int))
    keep, states = np.zeros((STATES, STATES)), np.arange(STATES)
    for step, count in enumerate(steps):
        np.add.at(keep, (states, np.minimum(states + step, STATES - 1)), count / steps.sum())
    return np.stack([keep, np.tile(keep[0], (STATES, 1))])


def features():
    """Utility is features @ (RC, MC)."""
    table = np.zeros((STATES, 2, 2))
    table[:, 1, 0], table[:, 0, 1] = -1, -1e-3 * np.arange(STATES)
    return table
