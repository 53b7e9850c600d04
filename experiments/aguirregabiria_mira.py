"""Aguirregabiria and Mira (2007): five firms' steady states, their Monte Carlo design, and strong competition."""

import warnings

import numpy as np
import pandas as pd

import ddcjax as dj
from ddcjax.models import dynamic_entry
from ddcjax.models.dynamic_entry import FIXED, TRUTH
from experiments.common import compare, say, show

GAME = dynamic_entry.game()
# Their Table II, by RN: active firms, entrants, and the chance that firm 1 is active.
TABLE_TWO = {0: (3.676, 0.520, 0.699), 1: (2.760, 0.702, 0.496), 2: (1.979, 0.748, 0.319)}
SHOWN = ("RS", "RN", "EC")


def steady_states():
    rows = []
    for competition, published in TABLE_TWO.items():
        found = dj.solve(GAME, TRUTH | FIXED | {"RN": competition})
        active = np.asarray(found.choice_probabilities)[..., 1] * np.asarray(found.stationary_distribution())
        ours = active.sum(), (active * (1 - GAME.state_variables["last"].T)).sum(), active[0].sum()
        names = (f"RN = {competition}: {what}" for what in ("active firms", "entrants", "firm 1 active"))
        rows += zip(names, published, ours, strict=True)
    compare(
        "Table II, with EC = 1", rows, against="published", why="Theirs are simulated, and ours are exact."
    )


def monte_carlo(estimators, truth, markets, datasets):
    """Each estimator on the same samples from the steady state. A fit that fails counts with its last iterate."""
    rows = {name: [] for name in estimators}
    for seed in range(datasets):
        panel = dj.simulate(GAME, truth | FIXED, units=markets, periods=1, initial="stationary", seed=seed)
        for name in estimators:
            with warnings.catch_warnings(action="ignore"):
                fit = dj.estimate(getattr(dj, name)(GAME, panel), truth, FIXED, throw=False, max_steps=100)
            rows[name].append([fit.converged, *(fit.params[each] - truth[each] for each in SHOWN)])
    table = {}
    for name, found in rows.items():
        converged, *errors = np.array(found, float).T
        table[name] = {"converged": converged.mean()}
        for each, error in zip(SHOWN, errors, strict=True):
            table[name] |= {f"{each}: bias": error.mean(), f"{each}: sd": error.std(ddof=1)}
    title = f"RN = {truth['RN']:g}: {datasets} samples of {markets:,} markets"
    show(title, pd.DataFrame(table).T.round(3))


def main():
    steady_states()
    monte_carlo(("CCP", "NPL", "EPL"), TRUTH, 400, 50)
    say(
        "The two-step estimator rests on noisy probabilities of 160 states. Iterating removes most of its bias."
    )
    strong = TRUTH | {"RN": 4.0}
    monte_carlo(("NPL", "EPL"), strong, 1600, 20)
    say(
        f"Here best responses have a spectral radius of {dj.solve(GAME, strong | FIXED).spectral_radius:.2f}. In their "
        "own samples of this size, Dearing and Blevins (2025) find that NPL never converges and is biased by -1.382 in "
        "RN, and EPL by 0.008. A fit that did not converge counts here with its last iterate."
    )
