"""Christensen and Connault (2023), Example 2.4: the chance that a normal shock lies below its own mean."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import rel_entr
from scipy.stats import norm

import ddcjax as dj
from experiments.common import compare, save_figure

DELTAS = (0.01, 0.1, 1.0, 2.0, 3.0)


def exact_upper(delta):
    """The best distribution is N(−z, 1), reweighted on each side of theta = 0 so that its mean is zero."""

    def below(z):
        left, right = norm.pdf(z) / norm.cdf(z), norm.pdf(z) / norm.sf(z)
        return (right - z) / (left + right)

    def divergence(z):
        return rel_entr(below(z), norm.cdf(z)) + rel_entr(1 - below(z), norm.sf(z)) - z**2 / 2

    # The ends lie as far out as the normal's tail can be evaluated.
    return below(brentq(lambda z: divergence(z) - delta, -37, 0))


def main():
    model = dj.MomentModel(dj.shocks.Normal(1), equalities=lambda u, p: u - p["theta"], start={"theta": 0.0})
    # At delta = 3 the worst case puts its rare outcome ten deviations out, past the reach of the usual draws.
    bounds = dj.distribution_bounds(
        model, lambda u, p: dj.indicator(p["theta"] - u[0]), DELTAS, divergence="kl", spread=5
    )
    print(bounds)
    rows, formula = [], []
    for delta, lower, upper in zip(DELTAS, bounds.lower, bounds.upper, strict=True):
        exact = exact_upper(delta)
        rows += [(f"delta = {delta:g}, lower", 1 - exact, lower), (f"delta = {delta:g}, upper", exact, upper)]
        formula.append((f"delta = {delta:g}, upper", 1 - 2 * np.pi * np.exp(-2 * delta - 1), upper))
    compare("The bounds", rows, against="closed form", why="The rest is the error of finitely many draws.")
    compare(
        "The upper bound",
        formula[2:],
        against="the paper's formula",
        why="That formula holds only for large delta.",
    )
    save_figure(bounds.plot(), "example_bounds")
    save_figure(bounds.plot_least_favourable(), "example_least_favourable")
