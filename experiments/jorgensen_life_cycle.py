"""Tables 1 to 4 of Jørgensen (2021): how the life-cycle estimates and savings motives move with the calibration."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ddcjax as dj
from ddcjax.models import life_cycle
from ddcjax.models.life_cycle.economy import GROWTH, LOG_INCOME
from experiments.common import compare, data_folder, save_figure, say, show

MODEL = life_cycle.LifeCycle()
NAMES = list(life_cycle.CALIBRATION)[:6]
PERCENTS = [1, 2, 3, 4, 5]
GAPS = {f"motive gap at {age}": MODEL.motive_gap(age) for age in (30, 60)}

# Tables 1 and 3: elasticities in each of NAMES. The paper calls the exact measure "robust".
ELASTICITIES = {
    "beta": {
        "approximate": (-0.001, 0.001, 0.009, -0.001, -0.010, -0.016),
        "exact": (-0.002, 0.000, 0.011, -0.016, -0.009, -0.010),
        "re-estimated": (-0.003, 0.001, 0.009, -0.010, -0.010, -0.013),
    },
    "risk_aversion": {
        "approximate": (-0.023, -0.069, -0.359, -1.365, 0.435, 0.670),
        "exact": (0.041, -0.025, -0.436, -0.687, 0.369, 0.503),
        "re-estimated": (0.055, -0.063, -0.408, -0.945, 0.413, 0.599),
    },
    "motive gap at 30": {
        "approximate": (0.046, 0.011, -0.000, 0.011, 0.006, -0.006),
        "exact": (0.045, 0.014, -0.009, -0.001, 0.000, -0.048),
        "re-estimated": (0.046, 0.012, 0.013, -0.012, 0.003, -0.039),
    },
    "motive gap at 60": {
        "approximate": (-0.008, 0.000, 0.009, -0.120, -0.011, -0.046),
        "exact": (-0.008, 0.002, 0.005, -0.119, -0.014, -0.065),
        "re-estimated": (-0.008, 0.001, 0.012, -0.127, -0.012, -0.061),
    },
}
# Tables 2 and 4: percent changes when the interest rate rises by each of PERCENTS.
CHANGES = {
    "beta": {
        "approximate": (-0.001, -0.002, -0.003, -0.004, -0.005),
        "exact": (-0.016, -0.032, -0.049, -0.065, -0.081),
        "re-estimated": (-0.010, -0.023, -0.033, -0.051, -0.063),
    },
    "risk_aversion": {
        "approximate": (-1.365, -2.731, -4.096, -5.462, -6.827),
        "exact": (-0.687, -1.374, -2.062, -2.749, -3.436),
        "re-estimated": (-0.945, -1.774, -2.696, -3.338, -4.225),
    },
    "motive gap at 30": {
        "approximate": (0.011, 0.022, 0.034, 0.045, 0.056),
        "exact": (-0.001, -0.001, -0.002, -0.002, -0.003),
        "re-estimated": (-0.012, -0.020, -0.029, -0.016, -0.025),
        "estimates held": (-1.005, -2.004, -2.998, -3.987, -4.971),
    },
    "motive gap at 60": {
        "approximate": (-0.120, -0.239, -0.359, -0.479, -0.599),
        "exact": (-0.119, -0.239, -0.358, -0.478, -0.597),
        "re-estimated": (-0.127, -0.254, -0.384, -0.505, -0.639),
        "estimates held": (-0.523, -1.037, -1.542, -2.040, -2.528),
    },
}


def beside(title, index, published, ours):
    """Each of our columns, after the published one if there is one."""
    sources = {"paper": published, "ours": ours}
    columns = {f"{how}: {who}": found[how] for how in ours for who, found in sources.items() if how in found}
    show(title, pd.DataFrame(columns, index).round(3))


def quantities(params, fixed):
    gaps = {name: gap(params | fixed) for name, gap in GAPS.items()}
    return pd.Series({name: float(value) for name, value in (params | gaps).items()})


def percent_changes(fit, name, percent, estimate_again=True):
    fixed = fit.fixed | {name: fit.fixed[name] * (1 + percent / 100)}
    params = dj.estimate(fit.problem, fit.params, fixed).params if estimate_again else fit.params
    return 100 * (quantities(params, fixed) / quantities(fit.params, fit.fixed) - 1)


def finer_grid():
    fit = life_cycle.fit(data_folder(), life_cycle.LifeCycle(grid_points=1200))

    def risk_aversion(name, factor):
        return dj.estimate(fit.problem, fit.params, fit.fixed | {name: factor * fit.fixed[name]}).params[
            "risk_aversion"
        ]

    beta, rho = fit.params.values()
    ours = {
        "exact": dj.sensitivity(fit).table().loc["risk_aversion", NAMES],
        "central": [(risk_aversion(name, 1.01) - risk_aversion(name, 0.99)) / 0.02 / rho for name in NAMES],
    }
    beside(
        f"On 1,200 points, beta = {beta:.4f} and risk_aversion = {rho:.3f}, with elasticities",
        NAMES,
        {},
        ours,
    )


def motives_figure(fit):
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    saving, wealth = figure.subplots(1, 2)
    for name, path in MODEL.wealth(fit.all_params).items():
        saving.plot(life_cycle.AGES[1:], np.diff(path), label=name.replace("_", " "))
        wealth.plot(life_cycle.AGES, path)
    saving.set(xlabel="age", ylabel="thousands of 1987 dollars", title="Saving, by motive")
    wealth.set(xlabel="age", title="Wealth, by motive")
    saving.legend()
    return figure


def calibration_figure():
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    income = np.exp(np.diff(LOG_INCOME))
    lines = {"Income growth": income, "Change in the family shifter": GROWTH / income}
    for axes, (title, line) in zip(figure.subplots(1, 2), lines.items(), strict=True):
        axes.plot(life_cycle.AGES[1:], line)
        axes.set(xlabel="age", title=title)
    return figure


def fit_figure(fit):
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="age", ylabel="thousands of 1987 dollars")
    axes.plot(life_cycle.AGES, np.exp(MODEL.log_consumption(fit.all_params)), label="consumption, fitted")
    if data_folder() is not None:
        for name, file in (("consumption", "sample_moments.txt"), ("income", "income.txt")):
            dollars = dj.data.read_matrix(data_folder() / "gourinchas-parker" / file, (len(life_cycle.AGES),))
            axes.plot(life_cycle.AGES, dollars / 1000, ".", label=f"{name}, observed")
    axes.legend()
    return figure


def derivatives_figure(fit, elasticities):
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    ways = ("approximate", "exact", "re-estimated")
    for axes, how in zip(figure.subplots(1, 3, sharex=True, sharey=True), ways, strict=True):
        table = elasticities[how][list(fit.params)] * pd.Series(fit.params)
        table.div(pd.Series(fit.fixed)[NAMES], axis=0).plot.barh(ax=axes, title=f"Derivatives, {how}")
        axes.set_xscale("symlog", linthresh=0.1)
    return figure


def main():
    fit = life_cycle.fit(data_folder(), MODEL)
    if data_folder() is None:
        print("The data are simulated, so the paper's figures will not be met. Set DDCJAX_DATA.")
    compare(
        "Estimates",
        [(name, paper, fit.params[name]) for name, paper in (("beta", 0.944), ("risk_aversion", 1.86))],
        against="published",
        why="The paper simulates households, and ddcjax carries their distribution, on the same grid of 300 points.",
    )

    local = {method: dj.sensitivity(fit, GAPS, method=method) for method in ("approximate", "exact")}
    tables = {method: each.table()[NAMES].T for method, each in local.items()}
    up, down = (pd.DataFrame([percent_changes(fit, name, by) for name in NAMES], NAMES) for by in (1, -1))
    small = tables | {"re-estimated": up, "central": (up - down) / 2}
    large = {
        method: pd.DataFrame([by * table.loc["interest_rate"] for by in PERCENTS], PERCENTS)
        for method, table in tables.items()
    }
    for how, again in (("re-estimated", True), ("estimates held", False)):
        large[how] = pd.DataFrame(
            [percent_changes(fit, "interest_rate", by, again) for by in PERCENTS], PERCENTS
        )

    say("'Re-estimated' raises a parameter by 1%, as the paper does. 'Central' moves it by 1% either way.")
    for target, published in ELASTICITIES.items():
        ours = {how: table[target] for how, table in small.items()}
        beside(f"Table {3 if target in GAPS else 1}: elasticities of {target}", NAMES, published, ours)
    for target, published in CHANGES.items():
        title = f"Table {4 if target in GAPS else 2}: percent change in {target}, by percent rise in the interest rate"
        beside(title, PERCENTS, published, {how: large[how][target] for how in published})

    print("\nLargest gaps in Tables 1 and 3:")
    for method, table in tables.items():
        paper = pd.DataFrame({target: rows[method] for target, rows in ELASTICITIES.items()}, NAMES)
        print(f"  {method}, from the paper: {(table - paper).abs().max(axis=None):.3f}")
    print(
        f"  exact, from central re-estimation: {(small['exact'] - small['central']).abs().max(axis=None):.3f}"
    )
    say(
        "The approximate measure needs first derivatives only, and agrees closely. The exact one depends on the "
        "criterion's curvature, in which the corners of the paper's consumption rule put ripples. Ours rounds those "
        "corners, and agrees with central re-estimation. Both move with the grid, as the next table shows."
    )
    finer_grid()
    save_figure(calibration_figure(), "jorgensen_figure_s1")
    save_figure(fit_figure(fit), "jorgensen_figure_s2")
    save_figure(derivatives_figure(fit, small), "jorgensen_figure_s3")
    figure = local["exact"].plot()
    figure.set_figwidth(13)
    save_figure(figure, "jorgensen_elasticities")
    save_figure(motives_figure(fit), "jorgensen_motives")
