"""Dearing and Blevins (2025): entry by three chains of wholesale clubs, and a market without rivalry."""

import numpy as np
import pandas as pd

import ddcjax as dj
from ddcjax.models import dynamic_entry
from experiments.common import compare, data_folder, save_figure, show

NAMES = (*(f"FC, {club}" for club in dynamic_entry.CLUBS), "RS", "RN", "EC")
PUBLISHED = {
    "EPL": (-0.1364, -0.1299, -0.1971, 0.1056, 0.1368, 8.8555),
    "NPL": (-0.1346, -0.1286, -0.1967, 0.1055, 0.1385, 8.8615),
}
ERRORS = (0.0295, 0.0306, 0.0297, 0.0085, 0.0296, 0.1629)
FIRMS = {"as estimated": 0.349, "with RN = 0": 0.398}
YEARS, BETAS = 12, np.linspace(0.5, 0.99, 50)


def vector(params):
    return np.hstack([params[name] for name in ("FC", "RS", "RN", "EC")])


def main():
    if data_folder() is None:
        print("Set DDCJAX_DATA to a folder that holds club-stores/.")
        return
    game, panel = dynamic_entry.clubs(data_folder() / "club-stores")
    for name in ("NPL", "EPL"):
        fit = dj.estimate(getattr(dj, name)(game, panel), dynamic_entry.start(3), dynamic_entry.FIXED)
        compare(name, zip(NAMES, PUBLISHED[name], vector(fit.params), strict=True), against="published")
    compare(
        "Standard errors of EPL, from 2,000 draws of markets",
        zip(NAMES, ERRORS, vector(dj.bootstrap(fit, replicates=2000).standard_error), strict=True),
        against="published",
        why="They take 250 draws, which leaves an error of about 4.5% in each.",
    )

    opening = panel.to_frame().iloc[panel.unit_starts[:-1]]
    states = 8 * (opening["size"] - 1) + opening[[f"last[{firm}]" for firm in range(3)]] @ [4, 2, 1]
    first = np.bincount(states.astype(int), minlength=game.n_states)
    changes = dict(zip(FIRMS, (dj.Counterfactual(), dj.Counterfactual(params={"RN": 0.0})), strict=True))
    totals = {
        name: change.total("in", periods=YEARS, initial=first / first.sum()).over_players()
        for name, change in changes.items()
    }
    found = dj.inference.delta_method(fit, totals)
    compare(
        f"Active firms in a market, over {YEARS} years from the states of 2010",
        [(name, theirs, found.value[name] / YEARS) for name, theirs in FIRMS.items()],
        against="published",
        why="Theirs are simulated. Ours carry the distribution of the state forward, and have standard errors of "
        + " and ".join(f"{found.standard_error[name] / YEARS:.3f}" for name in FIRMS)
        + ".",
    )
    swept = dj.sweep(fit, {"beta": BETAS}, totals)
    columns = {name: swept.value[name] for name in ("RN", "EC")} | {
        name: swept.value[name] / YEARS for name in FIRMS
    }
    show(
        "The same at other discount factors",
        pd.DataFrame(columns, pd.Index(BETAS, name="beta")).iloc[[0, 30, 40, 45, 49]],
    )
    save_figure(swept.plot(), "clubs_beta")
