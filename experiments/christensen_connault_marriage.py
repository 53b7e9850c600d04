"""Christensen and Connault (2023), section 5.1: the marital premium, with and without exchangeability."""

import numpy as np

import ddcjax as dj
from ddcjax.models import marital_premium
from experiments.common import compare, data_folder, save_figure

# The paper goes on to 100, where the usual number of draws is too few.
DELTAS = (0.01, 0.1, 1.0, 10.0)
BANDS = (2, 3)
# Table III, by delta: the largest correlation at the lower and at the upper bound, and the size measure.
PUBLISHED = {
    False: [
        (-0.015, -0.014, 0.010),
        (-0.071, -0.073, 0.038),
        (-0.247, -0.197, 0.112),
        (-0.502, -0.496, 0.242),
    ],
    True: [(-0.022, 0.013, 0.006), (-0.061, 0.054, 0.023), (-0.139, 0.115, 0.099), (-0.204, 0.236, 0.176)],
}


def table_three(bounds, published):
    rows = []
    for index, (delta, (low, high, size)) in enumerate(zip(DELTAS, published, strict=True), start=1):
        for side, figure in (("lower", low), ("upper", high)):
            ours = bounds.certificate(delta, side).largest_correlation()
            rows.append((f"delta = {delta:g}, correlation at the {side} bound", figure, ours))
        ours = max(bounds.size["lower"][index], bounds.size["upper"][index])
        rows.append((f"delta = {delta:g}, size", size, ours))
    return rows


def main():
    if data_folder() is None:
        print("Set DDCJAX_DATA to a folder that holds choo-siow/marr.txt and choo-siow/n_singles.txt.")
        return
    print(
        "The paper's tables of marriages by education are not at hand. These are Choo and Siow's marriages\n"
        "in five age bands, and the premium is that of women aged 31 to 40 over those aged 26 to 30.\n"
        "So Table III is a guide to orders of magnitude, not a figure to reproduce."
    )
    matches, singles = marital_premium.read_age_bands(data_folder() / "choo-siow")
    single_share = (singles / (singles + matches.sum(axis=0)))[list(BANDS)]
    for exchangeable in (False, True):
        name = "exchangeable" if exchangeable else "unrestricted"
        model = marital_premium.model(matches, singles, BANDS, exchangeable=exchangeable)
        bounds = dj.distribution_bounds(model, marital_premium.premium, (0.0, *DELTAS))
        print(f"\n{name.capitalize()} shocks\n{bounds}\n\n{dj.distribution.confidence_sets(bounds)}")
        gumbel = ("premium under Gumbel shocks (closed form)", np.log(single_share[0] / single_share[1]))
        compare(
            f"Table III, {name}", [(*gumbel, bounds.baseline), *table_three(bounds, PUBLISHED[exchangeable])]
        )
        save_figure(bounds.plot(), f"marriage_{name}_bounds")
        save_figure(bounds.plot_least_favourable(0), f"marriage_{name}_least_favourable")
    held = dj.distribution_bounds(model, marital_premium.premium, DELTAS, hold=True)
    print(f"\nExchangeable shocks, with the parameters held at their Gumbel estimates\n{held}")
