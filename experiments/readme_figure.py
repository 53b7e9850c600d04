"""The README's figure: the bus model at 10,000 discount factors."""

import numpy as np
from matplotlib.figure import Figure

import ddcjax as dj
from experiments.common import save_figure

TITLES = {"RC": "Replacement cost", "MC": "Maintenance cost", "welfare": "Gain from a 10% subsidy"}


def main():
    subsidy = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
    grid = {"beta": np.arange(10_000) / 10_000}
    path = dj.sweep(dj.models.bus.fit(), grid, {"welfare": subsidy.welfare_change()})
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, 3), TITLES.items(), strict=True):
        axes.fill_between(grid["beta"], *path.interval(name), alpha=0.2, linewidth=0, label="95% band")
        axes.plot(grid["beta"], path.value[name])
        axes.set(
            title=title, xlabel="assumed discount factor", yscale="log" if name == "welfare" else "linear"
        )
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False, loc="upper left")
    save_figure(figure, "bus-sweep")
