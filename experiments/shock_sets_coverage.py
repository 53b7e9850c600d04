"""How often each confidence set for a dynamic model's bounds misses, at each end."""

import jax.numpy as jnp
import numpy as np

import ddcjax as dj
from ddcjax.distribution import confidence_sets
from experiments.common import compare

WEAR, TRUTH, FIXED = np.arange(6), {"MC": 0.4, "RC": 2.5}, {"beta": 0.9}
MOVES = np.array([0.4 * np.eye(6) + 0.6 * np.eye(6)[np.minimum(WEAR + 1, 5)], np.eye(6)[0 * WEAR]])
MODEL = dj.Model(lambda p: jnp.stack([-p["MC"] * WEAR, jnp.full(6, -p["RC"])], axis=1), MOVES)
WELFARE = dj.Counterfactual(params=lambda p: p | {"MC": 0.7 * p["MC"]}).welfare_change()
SAMPLES, PER_STATE, DELTA, LEVEL, REPLICATES = 200, 40, 0.05, 0.9, 80


def bounds_from(counts):
    fit = dj.estimate(dj.NFXP(MODEL, dj.Counts(counts)), TRUTH, FIXED)
    return dj.distribution_bounds(fit, WELFARE, DELTA, scrambles=0)


def ends(bounds, seed):
    """The two ends of each set. Those of a one-sided set come from a set for each side."""

    def of(**options):
        sets = confidence_sets(bounds, level=LEVEL, seed=seed, **options)
        return sets.lower[0], sets.upper[0], sets.draws

    linear, resolved = of(), of(method="resolve", replicates=REPLICATES, progress=False)
    draws = resolved[2]
    return {
        "bootstrap": linear[:2],
        "near-optimal": of(tie=0.1 * (linear[1] - bounds.upper[0]))[:2],
        "resolve": resolved[:2],
        "bootstrap, one side": (of(side="lower")[0], of(side="upper")[1]),
        "resolve, one side": (
            np.nanquantile(draws["lower"], 1 - LEVEL),
            np.nanquantile(draws["upper"], LEVEL),
        ),
    }


def main():
    chances = np.asarray(dj.solve(MODEL, TRUTH | FIXED).choice_probabilities)
    truth = bounds_from(PER_STATE * chances)
    samples = np.random.default_rng(0).multinomial(PER_STATE, chances, (SAMPLES, 6))
    found, rows = [ends(bounds_from(counts), seed) for seed, counts in enumerate(samples)], []
    for name in found[0]:
        lower, upper = np.transpose([each[name] for each in found])
        nominal = (1 - LEVEL) / (1 if "one side" in name else 2)
        # An end that is NaN counts as a miss.
        rows.append((f"{name}: lower end misses", nominal, np.mean(~(lower <= truth.lower))))
        rows.append((f"{name}: upper end misses", nominal, np.mean(~(upper >= truth.upper))))
    title = f"A machine with six states, {6 * PER_STATE} choices a sample, {SAMPLES} samples, delta = {DELTA}"
    why = (
        "The standard error of a 5% rate is 1.5 points here. The near-optimal set, with a tie of 0.1 margins, "
        "misses too often: its theory needs a tie that is small beside the sampling error."
    )
    compare(title, rows, against="nominal", why=why)
