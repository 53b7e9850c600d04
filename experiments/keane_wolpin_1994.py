"""Keane and Wolpin (1994): the choices in their three data sets, and the tuition subsidy of Table 6."""

import numpy as np
import pandas as pd

from ddcjax.models import keane_wolpin
from ddcjax.models.keane_wolpin import ACTIONS, FIXED, SETS, SUBSIDIES
from experiments.common import compare, data_folder, say, show

# The subsidy's effect on years in a, in b and at school.
TABLE_SIX = {1: (-3.43, 2.19, 1.44), 2: (-2.71, 2.08, 1.12), 3: (-1.27, -0.236, 1.67)}
PERIODS, BETAS = [1, 10, 20, 40], (0.9, 0.93, 0.95, 0.97)


def effect(model, number, beta):
    """The shares in each period, and the subsidy's effect on the years spent in each action."""
    params = SETS[number] | {"beta": beta}
    before = keane_wolpin.shares(model, params)
    after = keane_wolpin.shares(model, params | {"college": params["college"] + SUBSIDIES[number]})
    return before, (after - before).sum(axis=0)


def main():
    model, rows, by_beta = keane_wolpin.model(), [], {}
    for number in SETS:
        found = {beta: effect(model, number, beta) for beta in BETAS}
        shares, years = found[FIXED["beta"]]
        by_beta[f"set {number}"] = {beta: each[1][ACTIONS.index("school")] for beta, each in found.items()}
        names = (f"set {number}: {action}" for action in ACTIONS[:3])
        rows += zip(names, TABLE_SIX[number], years[:3], strict=True)
        table = pd.DataFrame(
            shares, pd.RangeIndex(1, 41, name="period"), [f"{each}: ours" for each in ACTIONS]
        )
        if data_folder() is not None:
            path = data_folder() / "keane-wolpin" / f"kw_94_wp_table_2_{number}.csv"
            theirs = pd.read_csv(path, index_col="period").to_numpy()
            table[[f"{each}: paper" for each in ACTIONS]] = theirs
            gap = f" The largest difference over all periods is {np.abs(theirs - shares).max():.3f}"
        title = f"Set {number}: the share who take each action." + (gap if data_folder() else "")
        show(title, table.loc[PERIODS].sort_index(axis=1).round(3))
    say("The working paper's shares are simulated. Ours carry the distribution of the state forward.")
    compare(
        "Table 6: the subsidy's effect on years in each action",
        rows,
        against="published",
        why="Theirs are means over simulated samples. Independent quadrature gives 1.456 years of school in set 1.",
    )
    show(
        "Years of school that the subsidy adds, at other discount factors",
        pd.DataFrame(by_beta).rename_axis("beta"),
    )
    say(
        "The other parameters keep their values in that table. In keane_wolpin_nlsy they are estimated again."
    )
