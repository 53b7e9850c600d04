"""Pesendorfer and Schmidt-Dengler (2008): the equilibria of a duopoly."""

import numpy as np

import ddcjax as dj
from ddcjax.models import duopoly
from experiments.common import compare, save_figure, say

# Firm 1's chance of being active in each state, and the spectral radius of the best responses.
RECOMPUTED = {
    "i": (0.732634, 0.613483, 0.800214, 0.751526, 0.823),
    "ii": (0.615285, 0.312290, 0.830913, 0.605955, 1.467),
    "iii": (0.575571, 0.304508, 0.842312, 0.594810, 1.493),
}
COLUMNS = ("state 00", "state 01", "state 10", "state 11", "spectral radius")


def main():
    found = dj.equilibria(duopoly.game(), duopoly.TRUTH | duopoly.FIXED)
    ours = np.array([[*each.choice_probabilities[0, :, 1], each.spectral_radius] for each in found])
    rows = []
    for name, theirs in RECOMPUTED.items():
        nearest = ours[np.abs(ours - theirs).sum(axis=1).argmin()]
        rows += zip((f"{name}: {each}" for each in COLUMNS), theirs, nearest, strict=True)
    compare("Firm 1's chance of being active", rows, against="an independent program")
    say(
        f"The search finds {len(found)} equilibria by default, of which {sum(each.stable for each in found)} are "
        "stable. The two that are not shown are i and ii with the firms exchanged."
    )
    save_figure(found.plot(), "duopoly_equilibria")
