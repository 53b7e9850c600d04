"""Rust's (1987) demand curve for engines, for a patient and a myopic manager, with bootstrap bands."""

import numpy as np
from matplotlib.figure import Figure

import ddcjax as dj
from ddcjax.models import bus
from experiments.common import compare, data_folder, save_figure

MONTHS = 12
# Each fit's RC stands for the same cost in dollars, so prices are compared as multiples of it.
MULTIPLES = np.linspace(0.25, 1.5, 26)
# Rust draws the curve without a table. These figures are from the tests of ruspy, for group 4.
RUSPY = {2.0: 1.533931365, 3.0: 0.7462620796, 5.0: 0.2959257308, 13.0: 0.1049278067}


def annual_demand(model, params, cost):
    """Engines per bus and year in the long run, at this replacement cost."""
    return MONTHS * dj.Counterfactual(params={"RC": cost}).long_run_demand("replace")(model, params)


def curve(fit):
    """The demand at each multiple of the estimated cost, and a 95% band that covers them all at once."""
    # The price is a fixed parameter that only the counterfactual reads, so a grid over it traces the curve.
    priced = dj.estimate(fit.problem, fit.params, fit.fixed | {"price": 1.0})
    demand = dj.Counterfactual(params=lambda p: {"RC": p["price"] * p["RC"]}).long_run_demand("replace")
    draws = dj.bootstrap(priced, {"demand": demand}, replicates=1000, grid={"price": MULTIPLES})
    print(f"{draws.title()}. {' '.join(draws.notes())}")
    return MONTHS * np.array([draws.estimate["demand"], *draws.interval("demand", uniform=True)])


def main():
    folder = data_folder() and data_folder() / "rust"
    fits = {beta: bus.fit(convention="rust", beta=beta, data=folder) for beta in (0.9999, 0.0)}
    patient = fits[0.9999]
    compare(
        "Engines per bus and year at beta = 0.9999",
        [
            (f"RC = {cost:g}", theirs, annual_demand(patient.problem.model, patient.all_params, cost))
            for cost, theirs in RUSPY.items()
        ],
        against="ruspy",
        why="Rust draws the curve without a table. These figures are from ruspy's tests, for group 4.",
    )
    print(
        dj.inference.likelihood_ratio_test(patient, fits[0.0], degrees_of_freedom=1).sentence(), "(myopia)\n"
    )

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot()
    for beta, fit in fits.items():
        demand, lower, upper = curve(fit)
        elasticity = np.interp(1, MULTIPLES, np.gradient(np.log(demand), np.log(MULTIPLES)))
        print(
            f"beta = {beta:g}: {np.interp(1, MULTIPLES, demand):.4f} engines a year at the estimated cost, "
            f"with an elasticity of {elasticity:.2f}; {demand[-1]:.4f} at {MULTIPLES[-1]:g} times that cost"
        )
        axes.plot(MULTIPLES, demand, label=f"beta = {beta:g}")
        axes.fill_between(MULTIPLES, lower, upper, alpha=0.2)
    axes.set(
        xlabel="replacement cost, as a multiple of the estimate",
        ylabel="engines per bus and year",
        ylim=(0, 0.8),
    )
    axes.set_title("Long-run demand for engines, with uniform 95% bands")
    axes.legend()
    save_figure(figure, "rust_demand")
