"""Figure 4 and Tables 3 and 4 of Lau (2024), on a smaller model of marriage and on Choo and Siow's data."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ddcjax as dj
from ddcjax.calibration import approximation_error
from ddcjax.models import matching
from experiments.common import data_folder, save_figure, say, show

TARGETS = {"differences": matching.surplus_differences}
HUSBANDS, WIVES = (25, 30, 35), np.arange(21, 46)
BETAS = (0.93, 0.935, 0.94, 0.945, 0.955, 0.96, 0.965, 0.97)
PERCENTILES = {"min": 0, "P25": 25, "P50": 50, "P75": 75, "P90": 90, "P95": 95, "P99": 99, "max": 100}


def show_spread(title, errors):
    spread = np.percentile(np.abs(errors), list(PERCENTILES.values()), axis=(1, 2)).T
    show(title, pd.DataFrame(spread, pd.Index(BETAS, name="beta"), list(PERCENTILES)).map("{:.3g}".format))


def figure_4(slopes):
    table = pd.DataFrame(slopes, pd.Index(HUSBANDS, name="husband"), pd.Index(WIVES, name="wife"))
    print("\nFigure 4: derivative in beta of the surplus with a wife of 20, less that with an older one")
    print(table.iloc[:, ::4].to_string(float_format="{:.3f}".format))
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(
        xlabel="age of the older wife", title="Derivative of the surplus difference in beta"
    )
    axes.plot(WIVES, slopes.T, label=[f"husband of {age}" for age in HUSBANDS])
    axes.legend()
    save_figure(figure, "lau_figure_4")


def main():
    say("The paper uses Chen and Choo's richer model and Chinese data, so its figures are not comparable.")
    fit = matching.fit(data_folder())
    print(fit)
    figure_4(dj.sensitivity(fit, TARGETS).derivative["differences"]["beta"])
    check = approximation_error(fit, {"beta": BETAS}, TARGETS)
    errors, actual = check.error()["differences"]["beta"], check.reestimated["differences"]["beta"]
    show_spread("Table 3: absolute error of the linear prediction from beta = 0.95", errors)
    show_spread("Table 4: the same, in percent of the re-estimate", 100 * errors / actual)
