"""Christensen and Connault (2023), Example 2.2: Delta and Southwest in an entry game with inequalities."""

import numpy as np

import ddcjax as dj
from ddcjax.distribution import confidence_sets
from ddcjax.models import entry_game
from experiments.common import data_folder, save_figure, say, show_result

DELTAS = np.array([0.01, 0.1, 1.0])
SUBSIDY = 0.25
DRAWS = {"draws": 2**14}


def main():
    if data_folder() is None:
        print("Set DDCJAX_DATA to a folder that holds airline-entry/markets_final.csv.")
        return
    counts, covariates = entry_game.read_markets(data_folder() / "airline-entry" / "markets_final.csv")
    print("Markets (neither, Southwest, Delta, both), by population:")
    for name, row in zip(("below the median", "above the median"), counts, strict=True):
        print(f"  {name}: {row.ravel().astype(int)}")
    print(
        f"Southwest serves {counts[0, :, 1].sum() / counts[0].sum():.4f} of the smaller markets. The target is the "
        f"most that it could\nserve with a subsidy of {SUBSIDY} standard deviations of its profit shock."
    )
    model, target = entry_game.model(counts, covariates), entry_game.may_enter(1, 0, subsidy=SUBSIDY)
    least = dj.distribution.least_delta(model, **DRAWS)
    say(
        "The paper gives no figures for this example. The target is the largest share of the smaller markets that "
        f"Southwest could serve with a subsidy. The least feasible delta around independent normals is {least:.4g}."
    )
    bounds = dj.distribution_bounds(model, target, least + DELTAS, **DRAWS)
    show_result(bounds)
    for method in ("bootstrap", "projection"):
        sets = confidence_sets(bounds, method=method)
        print(f"\n{sets}")
        save_figure(sets.plot(), f"entry_game_{method}")
    save_figure(bounds.plot_least_favourable(1), "entry_game_least_favourable")
