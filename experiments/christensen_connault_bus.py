"""Christensen and Connault (2023), section 5.2: Table IV and Figures 3 and 4, for the bus model."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

import ddcjax as dj
from ddcjax.distribution import implied_distribution
from ddcjax.models import bus
from experiments.common import compare, save_figure, say, show

DELTAS = (0.01, 0.1, 1.0, 10.0, 100.0)
# Table IV, by side and delta: correlation, size, RC and MC.
TABLE_FOUR = {
    "lower": [(0.036, 0.010, 7.357, 1.411), (-0.058, 0.039, 5.186, 0.553), (-0.045, 0.039, 4.023, 0.203),
              (-0.040, 0.039, 4.022, 0.202), (-0.063, 0.039, 3.931, 0.176)],
    "upper": [(-0.027, 0.016, 13.390, 3.307), (0.149, 0.109, 16.134, 4.374), (0.616, 0.346, 17.166, 5.038),
              (0.765, 0.461, 17.595, 5.331), (0.764, 0.469, 17.626, 5.365)],
}  # fmt: skip
# The only bounds that the paper prints, at delta = 1.
PRINTED = {"lower": 6.45, "upper": 160.5}
SCRAMBLES = 20


def halton_differences():
    """Sorted values of U1 - U0 at 50,000 scrambled Halton points, as in the paper, for each scramble."""
    shocks = (-np.log(-np.log(qmc.Halton(2, seed=seed).random(50_000))) for seed in range(SCRAMBLES))
    return [np.sort(each[:, 1] - each[:, 0]) for each in shocks]


def describe(proof, model, differences):
    """A distribution's target and parameters, and how well those draws cover its matched thresholds."""
    future = np.column_stack([each.mv(proof.auxiliary["relative_value"]) for each in model.operators({})])
    keep, replace = (np.asarray(model.flow_utility(proof.params)) + proof.params["beta"] * future).T
    thresholds = np.sort((keep - replace)[np.isfinite(proof.auxiliary["matched_probabilities"][:, 1])])
    counts = np.array([np.histogram(each, [-np.inf, *thresholds, np.inf])[0] for each in differences])
    return {
        "welfare": proof.value,
        "divergence": proof.delta,
        "RC": proof.params["RC"],
        "MC": proof.params["MC"],
        "first threshold": thresholds[0],
        "last threshold": thresholds[-1],
        "draws beyond": counts[:, -1].mean(),
        "empty intervals": (counts == 0).sum(axis=1).mean(),
    }


def table_four(fit, welfare, bounds, side, differences):
    rows, points = [], {}
    for delta, (correlation, size, rc, mc) in zip(DELTAS, TABLE_FOUR[side], strict=True):
        theirs = implied_distribution(fit, {"RC": rc, "MC": mc}, welfare)
        rows += [
            (f"delta = {delta:g}, correlation", correlation, theirs.largest_correlation()),
            (f"delta = {delta:g}, size", size, theirs.size),
        ]
        if delta == 1:
            rows.append(("delta = 1, welfare", PRINTED[side], theirs.value))
        for source, proof in (("theirs", theirs), ("ours", bounds.certificate(delta, side))):
            points[delta, source] = describe(proof, fit.problem.model, differences)
    compare(f"Table IV, {side} bound, at the published parameters", rows, against="published")
    title = f"The {side} bound at their parameters and at ours. Counts are means over {SCRAMBLES} sets of 50,000 draws"
    show(title, pd.DataFrame(points).T.rename_axis(["delta", "parameters"]))


def explain(bounds, paper_form, held):
    moved = max(np.abs(getattr(paper_form, side) - getattr(bounds, side)[1:]).max() for side in PRINTED)
    say(
        "At the published parameters we recover both printed bounds, and up to delta = 1 the correlations and the size "
        "measure. So the two calculations describe one problem, and the published points are feasible. They are not "
        "extreme: most leave part of delta unused. Each of ours uses all of it, and the tests confirm each from its "
        f"weighted points alone. The paper's MPEC form explains little: it moves no bound by more than {moved:.2g}."
    )
    say(
        "Its 50,000 Halton draws explain more. The 71 matched probabilities are 71 thresholds on U1 - U0, and no "
        "weighting of draws can fit them if an interval between two holds no draw. The published upper bounds stop "
        "growing when their last threshold reaches the end of the draws. Our lower bounds from delta = 1 pack the "
        "thresholds closer than the draws can separate. The draws do not explain the lower bound at delta = 0.1, whose "
        "unused divergence suggests a search that stopped early. We have not run the authors' code."
    )
    say(
        "The paper finds that the bounds settle near delta = 1, and ours keep widening. The parameters carry this: "
        f"with them held, the bounds at delta = 1 are {held.lower[0]:.1f} and {held.upper[0]:.1f}."
    )


def figure_three(bounds, bootstrap, projection):
    figure = bootstrap.plot()
    axis = figure.axes[0]
    axis.plot(projection.delta, projection.lower, "k--", linewidth=0.8, label="95% set, projection")
    axis.plot(projection.delta, projection.upper, "k--", linewidth=0.8)
    axis.plot([1, 1], list(PRINTED.values()), "kx", label="published bounds")
    axis.set(ylabel="change in average welfare", xlim=(0, bounds.delta.max()))
    axis.legend()
    return figure


def main():
    fit = bus.fit()
    subsidy = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
    welfare = subsidy.welfare_change(weights="stationary")
    bounds = dj.distribution_bounds(fit, welfare, (0.0, *DELTAS))
    paper_form = dj.distribution_bounds(fit, welfare, DELTAS, form="mpec")
    print(f"{bounds}\n\nIn the paper's MPEC form\n{paper_form}")

    differences = halton_differences()
    for side in TABLE_FOUR:
        table_four(fit, welfare, bounds, side, differences)
    explain(bounds, paper_form, dj.distribution_bounds(fit, welfare, 1.0, hold=True))

    bootstrap = dj.distribution.confidence_sets(bounds)
    projection = dj.distribution.confidence_sets(bounds, method="projection")
    ends = {
        f"{each.method}, {side}": getattr(each, side) for each in (bootstrap, projection) for side in PRINTED
    }
    show("95% confidence sets", pd.DataFrame(ends, pd.Index(bounds.delta, name="delta")))
    at_one = bounds.delta.tolist().index(1)
    compare(
        "The figures in the text",
        [
            ("welfare under Gumbel shocks", 73.07, bounds.baseline),
            ("its 95% set, lower end", 48.25, bootstrap.lower[0]),
            ("its 95% set, upper end", 101.31, bootstrap.upper[0]),
            *(
                (f"{side} bound at delta = 1", PRINTED[side], getattr(bounds, side)[at_one])
                for side in PRINTED
            ),
        ],
        against="published",
        why="We do not reproduce the paper's confidence set. Ours comes from normal draws of the parameters, with the "
        "inverse Hessian as their covariance, and an independent program agrees with it. The bounds differ as above.",
    )
    save_figure(figure_three(bounds, bootstrap, projection), "bus_figure_3")
    save_figure(paper_form.plot_least_favourable([-1, 1]), "bus_figure_4")
