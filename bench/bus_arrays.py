"""The bus model in Rust's convention, as the plain arrays that every program in the race is given."""

import os
from pathlib import Path

import numpy as np

STATES = 90
START = (5.0, 1.0)
BETAS = np.arange(10_000) * 1e-4


def read_rows():
    """Group 4's columns, with each month's mileage increment as "usage"; it is NaN in a bus's first month."""
    path = Path(os.environ["DDCJAX_DATA"]) / "rust" / "group4_panel.csv"
    table = np.genfromtxt(path, int, delimiter=",", names=True)
    usage = table["state"] - np.roll(np.where(table["replace"], -1, table["state"]), 1)
    first = table["bus"] != np.roll(table["bus"], 1)
    return {name: table[name] for name in table.dtype.names} | {"usage": np.where(first, np.nan, usage)}


def counts(rows):
    table = np.zeros((STATES, 2))
    np.add.at(table, (rows["state"], rows["replace"]), np.isfinite(rows["usage"]))
    return table


def transitions(rows):
    steps = np.bincount(rows["usage"][np.isfinite(rows["usage"])].astype(int))
    keep, states = np.zeros((STATES, STATES)), np.arange(STATES)
    for step, count in enumerate(steps):
        np.add.at(keep, (states, np.minimum(states + step, STATES - 1)), count / steps.sum())
    return np.stack([keep, np.tile(keep[0], (STATES, 1))])


def features():
    """Utility is features @ (RC, MC)."""
    table = np.zeros((STATES, 2, 2))
    table[:, 1, 0], table[:, 0, 1] = -1, -1e-3 * np.arange(STATES)
    return table
