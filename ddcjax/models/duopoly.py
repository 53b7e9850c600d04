"""Two firms that enter and exit: the game of Pesendorfer and Schmidt-Dengler (2008), which has five equilibria.

A firm that is "in" earns `monopoly`, less `competition` if its rival is in too and less `entry_cost` if it was out
last period. One that leaves gets `scrap`. Each action's shock is normal, with variance one half.
"""

from typing import Any

import numpy as np
from jaxtyping import Array

import ddcjax as dj

ACTIONS = ("out", "in")

# Only the entry cost less the scrap value is identified, so one of them is fixed.
TRUTH = {"monopoly": 1.2, "competition": 2.4, "entry_cost": 0.2}
FIXED = {"scrap": 0.1, "beta": 0.9}
START = {"monopoly": 0.0, "competition": 0.0, "entry_cost": 0.0}


def payoff(i: int, s: dict[str, Array], a: Array, p: dict[str, Any]) -> Array:
    was_in = s["last"][i]
    active = p["monopoly"] - p["competition"] * a[1 - i] - p["entry_cost"] * (1 - was_in)
    return a[i] * active + (1 - a[i]) * was_in * p["scrap"]


def game(*, symmetric: bool = False) -> dj.Game:
    shocks = dj.shocks.Normal(np.eye(2) / 2)
    return dj.Game(payoff, 2, ACTIONS, {"last": dj.LastActions()}, shocks=shocks, symmetric=symmetric)
