"""Tables 1 and 2 and Figures 1 to 3 of Lau (2024): the bus model over the whole range of the discount factor."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ddcjax as dj
from ddcjax.models import bus
from experiments.common import compare, save_figure, say, show

BETAS = np.arange(10_000) * 1e-4
SUBSIDY = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
# The paper counts states from 1.
TARGETS = {f"P({state})": SUBSIDY.choice_probability(state - 1, "replace") for state in (46, 72, 90)}
# By beta: the estimate, its elasticity, and the percent error of the linear prediction at beta - 0.01.
TABLE_1 = {
    "RC": [(7.982, 0.246, -0.018), (8.151, 0.540, -0.049), (8.572, 1.566, -0.193),
           (9.640, 4.893, -0.800), (10.147, 6.541, -1.146), (10.208, 6.744, -1.195)],
    "MC / 1000": [(0.012, -4.788, -0.004), (0.009, -6.973, -0.010), (0.005, -11.597, -0.052),
                  (0.003, -20.712, -0.379), (0.002, -24.235, -0.633), (0.002, -24.619, -0.675)],
    "P(90)": [(0.097, -1.151, 0.040), (0.089, -1.856, 0.072), (0.078, -3.355, 0.142),
              (0.064, -6.175, 0.298), (0.061, -7.271, 0.339), (0.060, -7.382, 0.333)],
    "welfare": [(0.310, 0.332, -0.039), (0.322, 1.127, -0.156), (0.373, 5.937, -1.277),
                (0.927, 76.967, -63.845), (7.480, 973.503, -7693.629), (73.086, 9973.111, -784775.081)],
}  # fmt: skip
BETAS_1 = np.array([0.85, 0.9, 0.95, 0.99, 0.999, 0.9999])
# The bounds as beta runs from 0.7 to each of these values.
TABLE_2 = {
    "RC": {0.8: (7.810, 7.895), 0.9: (7.810, 8.151), 0.95: (7.810, 8.572)},
    "P(90)": {0.8: (0.102, 0.110), 0.9: (0.089, 0.110), 0.95: (0.078, 0.110)},
}
# The paper draws the two-step estimates without a table. These (RC, MC) are from an independent program.
TWO_STEP = {0.0: (8.280851, 72.272944), 0.9: (9.783819, 9.154115), 0.9999: (9.950648, 2.147925)}


def table_1(fit):
    targets = {
        "MC / 1000": lambda p: p["MC"] / 1000,
        "P(90)": TARGETS["P(90)"],
        "welfare": SUBSIDY.welfare_change(),
    }
    at, lower, up, down = (
        dj.sweep(fit, {"beta": BETAS_1 + step}, targets) for step in (0, -0.01, 1e-7, -1e-7)
    )
    for name, published in TABLE_1.items():
        value, slope = at.value[name], at.derivative[name]["beta"]
        ours = value, slope * BETAS_1 / value, 100 * ((value - 0.01 * slope) / lower.value[name] - 1)
        columns = {}
        for what, theirs, own in zip(
            ("estimate", "elasticity", "error, %"), np.transpose(published), ours, strict=True
        ):
            columns |= {f"{what}: paper": theirs, f"{what}: ours": own}
        columns["elasticity: central difference"] = (
            (up.value[name] - down.value[name]) / 2e-7 * BETAS_1 / value
        )
        show(f"Table 1: {name}", pd.DataFrame(columns, pd.Index(BETAS_1, name="beta")).round(3))
    say(
        "The error is that of the linear prediction at beta - 0.01. The last row's elasticities differ in the third or "
        "fourth digit. There central differences of re-estimates confirm ours."
    )


def table_2(fit):
    rows = []
    for name, published in TABLE_2.items():
        for upper, (least, greatest) in published.items():
            box = dj.interval_bounds(fit, {"beta": (0.7, upper)}, TARGETS)
            rows.append((f"{name}, beta up to {upper}, lower", least, box.lower[name]))
            rows.append((f"{name}, beta up to {upper}, upper", greatest, box.upper[name]))
    compare(
        "Table 2: bounds, with beta from 0.7", rows, against="published", why="The paper rounds to 0.001."
    )


def shape(slopes):
    return "increasing" if slopes.min() > 0 else "decreasing" if slopes.max() < 0 else "not monotone"


def figure_1(paths):
    print("\nFigure 1. The paper: RC increasing and MC decreasing, by both estimators. On the grid:")
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), ("MC", "RC"), strict=True):
        for estimator, path in paths.items():
            print(f"  {name}, {estimator}: {shape(path.derivative[name]['beta'])}")
            axes.plot(BETAS, path.value[name], label=estimator)
        axes.set(xlabel="beta", title=name)
        axes.legend()
    save_figure(figure, "lau_figure_1")


def figure_2(two_step):
    print("\nFigure 2. The paper: replacing is least likely in the first state, so utility rises with beta.")
    replacing = np.asarray(two_step.problem.first_stage_probabilities)[:, 1]
    print(f"Ours is least in state {replacing.argmin() + 1}, counting from 1.\n{dj.monotonicity(two_step)}")
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="state", title="Probability of replacing, by logit")
    axes.plot(np.arange(len(replacing)) + 1, replacing)
    save_figure(figure, "lau_figure_2")


def figure_3(fit, path):
    print("\nFigure 3. The paper: the counterfactual probabilities need not be monotone. On the grid:")
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(TARGETS)), TARGETS, strict=True):
        print(f"  {name}: {shape(path.derivative[name]['beta'])}")
        axes.plot(BETAS, path.value[name])
        axes.set(xlabel="beta", title=f"{name} with MC cut by 10%")
    print(dj.interval_bounds(fit, {"beta": (BETAS[0], BETAS[-1])}, TARGETS))
    save_figure(figure, "lau_figure_3")


def main():
    fit = bus.fit()
    table_1(fit)
    table_2(fit)
    choices, increments = bus.counts()
    problem = dj.CCP(bus.model(increments), choices, method="distance", first_stage="logit")
    two_step = dj.estimate(problem, bus.start(), fit.fixed)
    paths = {"NFXP": dj.sweep(fit, {"beta": BETAS}, TARGETS), "two-step": dj.sweep(two_step, {"beta": BETAS})}
    compare(
        "Two-step minimum distance, which the paper draws without a table",
        [
            (f"{name}, beta = {beta:g}", theirs, paths["two-step"].value[name][np.abs(BETAS - beta).argmin()])
            for beta, pair in TWO_STEP.items()
            for name, theirs in zip(("RC", "MC"), pair, strict=True)
        ],
        against="an independent program",
    )
    figure_1(paths)
    figure_2(two_step)
    figure_3(fit, paths["NFXP"])
