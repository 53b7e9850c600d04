"""Every estimator on 1,000 panels of 1,000 firms and 100 periods, from the entry and exit model."""

from functools import partial

import numpy as np
import pandas as pd

import ddcjax as dj
from ddcjax.models import entry_exit
from ddcjax.models.entry_exit import FIXED, START, TRUTH
from experiments.common import say, show

DESIGN = {"units": 1000, "periods": 100}
DATASETS = 1000
ESTIMATORS = {
    "NFXP": dj.NFXP,
    "MPEC": dj.MPEC,
    "NPL": dj.NPL,
    "2-step NPL": partial(dj.NPL, steps=2),
    "CCP likelihood": dj.CCP,
    "CCP distance": partial(dj.CCP, method="distance"),
    "forward simulation": dj.ForwardSimulation,
    "full likelihood": dj.FullLikelihood,
}
ENTRY_COSTS, SHARES = (0.5, 2.0), (0.6, 0.4)


def one_type(estimator, panel, datasets):
    """The chain of profitability is estimated in each panel. Its true value comes from the fit's model."""
    model = entry_exit.model(dj.Counts(len(panel) * entry_exit.profit_chain()))
    fit = dj.estimate(estimator(model, panel), START, FIXED)
    truth = dict(TRUTH)
    if "transitions" in fit.params:
        truth["transitions"] = fit.problem.transition_parameter(entry_exit.profit_chain()[None])
    errors = "two-step" if "two-step" in fit.error_kinds() else None
    initial = entry_exit.initial_distribution()
    return dj.monte_carlo(fit, truth=truth, datasets=datasets, initial=initial, errors=errors, **DESIGN)


def two_types(datasets):
    model = entry_exit.model()

    def draw(seed):
        panel = entry_exit.simulate_types(ENTRY_COSTS, SHARES, seed=seed, **DESIGN)
        return dj.Mixture(model, panel, "entry_cost", starts=1)

    fit = dj.estimate(draw(0), START, FIXED)
    truth = TRUTH | {"entry_cost": ENTRY_COSTS, "share_logits": [np.log(SHARES[1] / SHARES[0])]}
    return dj.monte_carlo(fit, draw=draw, truth=truth, datasets=datasets)


def report(name, study):
    print(f"\n{study}", flush=True)
    return study.summary()["95% coverage"].rename(name)


def main(datasets=DATASETS):
    panel = entry_exit.simulate(**DESIGN)
    found = [report(name, one_type(each, panel, datasets)) for name, each in ESTIMATORS.items()]
    found.append(report("two types", two_types(datasets)))
    coverage = pd.concat({each.name: each for each in found})
    outside = coverage[~coverage.between(0.93, 0.97)]
    show("Coverage of 95% intervals", coverage.groupby(level=0, sort=False).agg(["min", "max", "count"]))
    listed = "".join(
        f" {estimator}, {target}: {share:.1%}." for (estimator, target), share in outside.items()
    )
    say(
        f"{len(coverage) - len(outside)} of {len(coverage)} intervals cover between 93% and 97% of the time.{listed}"
    )
