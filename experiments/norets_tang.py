"""A change in the law of motion: Norets and Tang's example in Table II of Christensen and Connault (2023)."""

import time

import numpy as np

import ddcjax as dj
from ddcjax.models import bus
from experiments.common import say, show

DELTAS, SLOWER = (0.01, 0.1, 1.0), np.array([0.6, 0.3, 0.1])


def main():
    fit = bus.fit(convention="rust", beta=0.999)
    change = dj.Counterfactual(model=bus.model(SLOWER, "rust"))
    # As in Table II: every probability is matched, and only the shocks' means are held.
    options = {"normalise": "location", "least_probability": 1e-8}
    start = time.perf_counter()
    bounds = dj.distribution_bounds(fit, change.choice_probability(89, "replace"), DELTAS, **options)
    print(f"({time.perf_counter() - start:.0f} s for six bounds, with compilation)")
    show("The chance of replacement in the last state, if buses run less", bounds.summary().iloc[:, :3])
    say(
        f"Under Gumbel shocks it is {bounds.baseline:.4f}. The model has the 90 states, 90 matched probabilities and "
        "180 Bellman equations of Table II. That table gives only the times of its inner problems, and neither the "
        "parameters nor the bounds, so there is no figure to compare. Here the parameters are Rust's for group 4 at "
        f"beta = 0.999, and the counterfactual's mileage increments have chances {SLOWER.tolist()}."
    )
