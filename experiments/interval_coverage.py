"""How often the intervals of interval_bounds and breakdown miss, at each end, in samples from the bus model.

For another number of samples: python -m experiments.interval_coverage 2000
"""

import sys

import numpy as np
import pandas as pd

import ddcjax as dj
from ddcjax.models import bus
from experiments.common import say, show

LEVEL, BOX = 0.95, {"beta": (0.7, 0.99)}
SUBSIDY = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
TARGETS = {"replace": SUBSIDY.choice_probability(71, "replace"), "welfare": SUBSIDY.welfare_change()}
THRESHOLDS = {"RC": 8.5, "MC": 8.0, "welfare": 0.5}


def analysed(model, counts):
    fit = dj.estimate(dj.NFXP(model, dj.Counts(counts)), bus.start(), {"beta": 0.9})
    crossings = {name: dj.breakdown(fit, BOX, name, at, targets=TARGETS) for name, at in THRESHOLDS.items()}
    return dj.interval_bounds(fit, BOX, TARGETS), crossings


def misses(model, counts, ranges, crossings):
    """For each interval: whether its lower end is too high, whether its upper end is too low, whether it exists."""
    box, found = analysed(model, counts)
    rows = {}
    for name in box.lower:
        lower, upper = box.interval(name, LEVEL)
        rows[f"range of {name}"] = not lower <= ranges.lower[name], not ranges.upper[name] <= upper, True
    for name, each in found.items():
        (truth,), (lower, upper) = crossings[name].frontier, each.interval(LEVEL)
        exists = len(lower) > 0
        ends = exists and not lower.min() <= truth, exists and not truth <= upper.max()
        rows[f"beta at {name} = {THRESHOLDS[name]:g}"] = *ends, exists
    return pd.DataFrame(rows, ["lower", "upper", "samples"]).T.astype(int)


def main(samples=300):
    choices, increments = bus.counts()
    model, generator = bus.model(increments), np.random.default_rng(0)
    truth = bus.fit(beta=0.9)
    probabilities = np.asarray(dj.solve(model, truth.all_params).choice_probabilities)
    for times in (1, 10):
        visits = times * np.asarray(choices.total).sum(axis=1).astype(int)
        population = analysed(model, visits[:, None] * probabilities)
        total = sum(
            misses(model, generator.multinomial(visits, probabilities), *population) for _ in range(samples)
        )
        table = (total[["lower", "upper"]].div(total["samples"], axis=0)).map("{:.1%}".format)
        show(f"Misses at each end, with {visits.sum():,} choices", table.assign(samples=total["samples"]))
    error = np.sqrt(0.025 * 0.975 / samples)
    say(
        f"Each end of a 95% interval should miss 2.5% at most, and the standard error is about {error:.1%}. A sample "
        "with no crossing in the box has no interval."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
