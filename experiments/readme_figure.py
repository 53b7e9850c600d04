"""The README's figure: how much of the bus model's counterfactuals is assumption."""

import ddcjax as dj
from experiments.common import save_figure


def main():
    fit = dj.models.bus.fit(beta=0.95)
    subsidy = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
    targets = {
        "gain from a subsidy": subsidy.welfare_change("stationary"),
        "replacement cost": lambda p: p["RC"],
    }
    save_figure(dj.robustness(fit, targets, box={"beta": (0.8, 0.99)}, delta=0.01).plot(), "bus-robustness")
