"""The README's figure: the bus model at 10,000 discount factors."""

import numpy as np

import ddcjax as dj
from experiments.common import save_figure

TITLES = {"RC": "Replacement cost", "MC": "Maintenance cost", "welfare": "Gain from a 10% maintenance subsidy"}


def main():
    subsidy = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
    grid = {"beta": np.arange(10_000) / 10_000}
    figure = dj.sweep(dj.models.bus.fit(), grid, {"welfare": subsidy.welfare_change()}).plot(list(TITLES))
    for axes, title in zip(figure.axes, TITLES.values(), strict=True):
        axes.set(title=title, xlabel="assumed discount factor")
    save_figure(figure, "bus-sweep")
