"""Christensen and Connault (2023), sections 6.2 and 6.3: how often each confidence set covers the bounds."""

import numpy as np
from scipy.stats import norm

import ddcjax as dj
from ddcjax.distribution import confidence_sets
from ddcjax.models import static_choice
from experiments.common import compare

SHARES, PEOPLE = np.array([[0.7, 0.3], [0.35, 0.65]]), 1000
DELTAS, LEVEL = (0.0, 0.1), 0.9
SAMPLES = {"bootstrap": 200, "projection": 60}
# The population's bounds use the same points as each sample's, so that only sampling error is measured.
OPTIONS = {"draws": 2048, "starts": 1, "scrambles": 2}


def bounds_from(counts):
    return dj.distribution_bounds(
        static_choice.model(counts), static_choice.surplus(1, less=0), DELTAS, **OPTIONS
    )


def logit_interval_covers(counts):
    """Whether the textbook interval at delta = 0 covers, which shows the luck of these samples."""
    stay = counts[..., 0] / PEOPLE
    error = np.log(stay[:, 0] / stay[:, 1]) - np.log(SHARES[0, 0] / SHARES[1, 0])
    return np.abs(error) <= norm.ppf((1 + LEVEL) / 2) * np.sqrt(((1 - stay) / stay).sum(axis=1) / PEOPLE)


def main():
    truth, generator = bounds_from(PEOPLE * SHARES), np.random.default_rng(0)
    print(
        f"The gain in surplus between two groups of {PEOPLE} people with a binary choice. In the population:"
    )
    print(truth)
    sets = {method: [] for method in SAMPLES}
    samples = generator.multinomial(PEOPLE, SHARES, (max(SAMPLES.values()), 2))
    for sample, counts in enumerate(samples):
        bounds = bounds_from(counts)
        for method in SAMPLES:
            if sample < SAMPLES[method]:
                sets[method].append(
                    confidence_sets(bounds, method=method, level=LEVEL, replicates=1000, seed=sample)
                )
    for method, found in sets.items():
        lower, upper = (np.array([getattr(each, side) for each in found]) for side in ("lower", "upper"))
        # A set that holds NaN counts as a miss.
        covered = ((lower <= truth.lower) & (truth.upper <= upper)).mean(axis=0)
        margin = (upper - lower - (truth.upper - truth.lower)).mean(axis=0) / 2
        rows = [(f"delta = {delta:g}, coverage", LEVEL, covered[at]) for at, delta in enumerate(DELTAS)]
        rows += [
            ("logit's own interval, coverage", LEVEL, logit_interval_covers(samples[: len(found)]).mean())
        ]
        error = np.sqrt(LEVEL * (1 - LEVEL) / len(found))
        compare(
            f"Two groups of {PEOPLE:,} people with a binary choice, by {method}",
            rows,
            against="nominal",
            why=f"With {len(found)} samples, the standard error is near {error:.3f}. Logit's own interval shows "
            f"the luck of these samples. The mean margins are {margin[0]:.3f} and {margin[1]:.3f}.",
        )
