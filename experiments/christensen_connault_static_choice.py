"""Christensen and Connault (2023), Example 2.1: the welfare gain from a price cut, with logit relaxed."""

import numpy as np
from scipy.special import logsumexp, softmax

import ddcjax as dj
from ddcjax.distribution import breakdown_delta, confidence_sets, least_delta, model_implied, relative_size
from ddcjax.models import static_choice
from experiments.common import compare, save_figure, say, show_result

DELTAS = (0.0, 0.01, 0.1, 1.0)
PEOPLE = 2000
# Four markets for two goods and an outside option. The second market is the first with one price cut.
PRICES = np.array([[0, 1.5, 1.0], [0, 0.8, 1.0], [0, 1.5, 2.0], [0, 2.2, 0.6]])
CHARACTERISTICS = np.dstack([np.broadcast_to(np.eye(3)[:, 1:], (4, 3, 2)), -PRICES])
COEFFICIENTS = np.array([1.0, 0.5, 1.0])
GAIN = static_choice.surplus(1, less=0)
DRAWS = {"draws": 2**14}


def logit_gain(coefficients):
    return np.diff(logsumexp(CHARACTERISTICS[:2] @ coefficients, axis=1)).item()


def main():
    say(f"The paper gives no figures for this example. These are {PEOPLE} simulated logit choices a market.")
    counts = np.random.default_rng(0).multinomial(PEOPLE, softmax(CHARACTERISTICS @ COEFFICIENTS, axis=1))
    observed = static_choice.model(counts, CHARACTERISTICS)
    print(
        f"Eight shares and three coefficients: the least feasible delta is {least_delta(observed, **DRAWS):.3g}."
    )

    model = model_implied(observed, **DRAWS)
    bounds = dj.distribution_bounds(model, GAIN, DELTAS, **DRAWS)
    show_result(bounds, "With model-implied shares")
    print(f"\n{confidence_sets(bounds)}")
    compare(
        "Under Gumbel shocks",
        [("gain at the estimate", logit_gain(model.start["coefficients"]), bounds.baseline)],
        against="log-sum formula",
        why="The difference is simulation error.",
    )
    print(f"The gain at the true coefficients is {logit_gain(COEFFICIENTS):.6g}.")
    held = dj.distribution_bounds(model, GAIN, DELTAS[1:], hold=True, **DRAWS)
    print(f"\nWith the coefficients held at their estimates\n{held}")

    stronger = dj.distribution_bounds(model, GAIN, 0.1, divergence="chi2", **DRAWS)
    factor = relative_size("hybrid", "chi2")
    weaker = dj.distribution_bounds(model, GAIN, 0.1 * factor, **DRAWS)
    print(
        f"\nChi-squared at delta = 0.1 gives [{stronger.lower[0]:.4f}, {stronger.upper[0]:.4f}], which must lie "
        f"within the hybrid's at {factor:g} times that delta, [{weaker.lower[0]:.4f}, {weaker.upper[0]:.4f}]."
    )
    print(
        f"\nWhen could the gain be half of logit's?\n{breakdown_delta(model, GAIN, bounds.baseline / 2, **DRAWS)}"
    )
    save_figure(bounds.plot(), "static_choice_bounds")
    save_figure(bounds.plot_least_favourable([-1, 1, 0]), "static_choice_least_favourable")
