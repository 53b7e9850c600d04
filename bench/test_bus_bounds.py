"""The whole curve of Christensen and Connault's Figure 3, from a cold start."""

import time

import jax

import ddcjax as dj
from bench.measure import in_fresh_process
from ddcjax.models import bus

DELTAS = (0.01, 0.1, 1.0, 10.0, 100.0)


def whole_curve():
    """Fit, bound and bootstrap. Return the seconds taken."""
    jax.config.update("jax_enable_compilation_cache", False)
    fit = bus.fit()
    subsidy = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
    start = time.perf_counter()
    bounds = dj.distribution_bounds(fit, subsidy.welfare_change(weights="stationary"), DELTAS)
    middle = time.perf_counter()
    sets = dj.distribution.confidence_sets(bounds, replicates=10_000)
    assert bounds.converged.all() and (sets.lower < bounds.lower).all() and (sets.upper > bounds.upper).all()
    return {"bounds": middle - start, "sets": time.perf_counter() - middle, "cpu": time.process_time()}


def test_whole_curve(figure):
    seconds, wall, peak = in_fresh_process("bench.test_bus_bounds", "whole_curve")
    figure("bus bounds: start-up, fit, 5 deltas, both sides, 10,000 replicates", wall, "s", at_most=60)
    figure("bus bounds: the same in processor time", seconds["cpu"], "s")
    figure("bus bounds: the ten searches, with compilation", seconds["bounds"], "s")
    figure("bus bounds: the bootstrap", seconds["sets"], "s")
    figure("bus bounds: peak memory", peak, "GB")
