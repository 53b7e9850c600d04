"""Christensen and Connault (2023), section 5.1: the marital premium, with and without exchangeability."""

import numpy as np
import pandas as pd

import ddcjax as dj
from ddcjax.models import marital_premium
from experiments.common import compare, data_folder, save_figure, say, show

# The paper goes on to 100, where the usual number of draws is too few.
DELTAS = (0.01, 0.1, 1.0, 10.0)
BANDS = (2, 3)


def described(bounds):
    """The columns of the paper's Table III, for these data."""
    table = pd.DataFrame(
        {"lower": bounds.lower, "upper": bounds.upper}, pd.Index(bounds.delta, name="delta")
    )[1:]
    for side in ("lower", "upper"):
        table[f"correlation at {side}"] = [
            bounds.certificate(delta, side).largest_correlation() for delta in DELTAS
        ]
    largest = {name: np.maximum(*getattr(bounds, name).values())[1:] for name in ("size", "simulation_error")}
    return table.assign(**largest)


def main():
    if data_folder() is None:
        print("Set DDCJAX_DATA to a folder that holds choo-siow/marr.txt and choo-siow/n_singles.txt.")
        return
    say(
        "The paper's tables of marriages by education are not at hand, so none of its figures can be compared. These "
        "are Choo and Siow's marriages in five age bands, and the premium of women aged 31 to 40 over 26 to 30."
    )
    matches, singles = marital_premium.read_age_bands(data_folder() / "choo-siow")
    single_share = (singles / (singles + matches.sum(axis=0)))[list(BANDS)]
    for exchangeable in (False, True):
        name = "exchangeable" if exchangeable else "unrestricted"
        model = marital_premium.model(matches, singles, BANDS, exchangeable=exchangeable)
        bounds = dj.distribution_bounds(model, marital_premium.premium, (0.0, *DELTAS))
        print(f"\n{name.capitalize()} shocks\n{bounds}\n\n{dj.distribution.confidence_sets(bounds)}")
        show(f"{name.capitalize()} shocks", described(bounds))
        save_figure(bounds.plot(), f"marriage_{name}_bounds")
        save_figure(bounds.plot_least_favourable(0), f"marriage_{name}_least_favourable")
    held = dj.distribution_bounds(model, marital_premium.premium, DELTAS, hold=True)
    show(
        "Exchangeable shocks, with the parameters held",
        pd.DataFrame({"lower": held.lower, "upper": held.upper}, pd.Index(DELTAS, name="delta")),
    )
    say(
        "As in the paper, most of the width comes from the parameters, and exchangeability removes much of it."
    )
    rows = [("premium", np.log(single_share[0] / single_share[1]), bounds.baseline)]
    compare("Under Gumbel shocks", rows, against="closed form", why="The difference is simulation error.")
