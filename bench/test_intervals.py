"""Interval bounds on the bus model, beside the 10,000-point sweep that they replace."""

import numpy as np
import pytest

import ddcjax as dj
from bench.measure import seconds
from ddcjax.models import bus

BETAS = np.arange(10_000) * 1e-4
SUBSIDY = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
# The probability in state 71 peaks inside the range.
TARGETS = {"welfare": SUBSIDY.welfare_change(), "replace": SUBSIDY.choice_probability(71, "replace")}


def test_bounds_against_the_sweep(figure):
    fit = bus.fit()
    calls = (
        lambda: dj.interval_bounds(fit, {"beta": (BETAS[0], BETAS[-1])}, TARGETS),
        lambda: dj.sweep(fit, {"beta": BETAS}, TARGETS),
    )
    # The two share one compiled program, so only the first call compiles.
    cold = seconds(calls[0])
    box, path = (call() for call in calls)
    assert 0 < path.value["replace"].argmax() < len(BETAS) - 1
    for name, values in path.value.items():
        assert (box.lower[name], box.upper[name]) == pytest.approx((values.min(), values.max()), rel=1e-7)

    # Taking turns exposes both to the same load.
    bounds, sweep = np.median([[seconds(call) for call in calls] for _ in range(11)], axis=0)
    figure("interval bounds, bus model, first call", cold, "s")
    figure("interval bounds, bus model, warm", bounds, "s")
    figure("interval bounds, re-estimates", len(box.points))
    figure("interval bounds, time over the 10,000-point sweep's", bounds / sweep, "x", at_most=1)
    assert bounds < sweep
