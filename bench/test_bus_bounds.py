"""Bounds over shock distributions: Christensen and Connault's Figure 3, batches, many deltas and many actions."""

import time

import jax
import numpy as np

import ddcjax as dj
from bench import workloads
from bench.measure import in_fresh_process, seconds
from ddcjax.models import bus, static_choice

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
    taken, wall, peak = in_fresh_process("bench.test_bus_bounds", "whole_curve")
    figure("bus bounds: start-up, fit, 5 deltas, both sides, 10,000 replicates", wall, "s", at_most=60)
    figure("bus bounds: the same in processor time", taken["cpu"], "s")
    figure("bus bounds: the ten searches, with compilation", taken["bounds"], "s")
    figure("bus bounds: the bootstrap", taken["sets"], "s")
    figure("bus bounds: peak memory", peak, "GB")


WELFARE = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]}).welfare_change(weights="stationary")
BETAS = np.linspace(0.8, 0.99, 1000)


def separate_calls():
    """The warm seconds for a fit and its four bounds at one beta."""

    def at(beta):
        return dj.distribution_bounds(bus.fit(beta=beta), WELFARE, [0.01, 0.1]).upper

    at(0.9)
    return seconds(lambda: [at(beta) for beta in BETAS[100::200]]) / 5


def test_a_grid_and_replicates(figure):
    fit, found, alone = bus.fit(), [], separate_calls()

    def on_grid(betas):
        found.append(dj.distribution_bounds(fit, WELFARE, [0.01, 0.1], grid={"beta": betas}))

    def resolved(count):
        found.append(dj.distribution.confidence_sets(bounds, method="resolve", replicates=count))

    figure("bus bounds: a separate fit and call, two deltas", alone, "s")
    figure("bus bounds: first call at 20 values of beta", seconds(lambda: on_grid(BETAS[::50])), "s")
    grid = seconds(lambda: on_grid(BETAS))
    assert found[-1].converged.all()
    bounds = dj.distribution_bounds(fit, WELFARE, [0.01, 0.1])
    resolved(40)
    replicates = seconds(lambda: resolved(1000))
    assert np.isfinite([*found[-1].draws.values()]).all()
    for name, taken in ("values of beta", grid), ("replicates", replicates):
        figure(f"bus bounds at 1,000 {name}", taken, "s")
        figure(
            f"bus bounds at 1,000 {name}: speed over separate calls", 1000 * alone / taken, "x", at_least=30
        )


def first_call(job):
    """The seconds of the bounds, and their largest simulation error over their width."""
    if job == "bus":
        arguments = bus.fit(), WELFARE, [0.01, 0.1, 1.0]
    elif job == "six actions":
        model, truth = workloads.linear_model(workloads.dense(20, 6, 3))
        counts = dj.Counts(500 * np.asarray(dj.solve(model, truth | workloads.FIXED).choice_probabilities))
        arguments = (
            dj.estimate(dj.NFXP(model, counts), truth, workloads.FIXED),
            workloads.welfare("theta0", 0.3),
            0.1,
        )
    else:
        model = static_choice.model([[500, 300, 200], [250, 350, 400]])
        arguments = model, static_choice.surplus(1, less=0), np.geomspace(0.01, 1, job) if job > 1 else 0.1
    start, bounds = time.perf_counter(), dj.distribution_bounds(*arguments)
    assert bounds.converged.all()
    return time.perf_counter() - start, np.max(
        [*bounds.simulation_error.values()] / (bounds.upper - bounds.lower)
    )


def test_many_deltas(figure):
    one, fifty = (in_fresh_process("bench.test_bus_bounds", "first_call", count)[0][0] for count in (1, 50))
    figure("moment model: first call at one delta", one, "s")
    figure("moment model: first call at 50 deltas over that", fifty / one, "x", at_most=2)


def test_many_actions(figure):
    (two, _), *_ = in_fresh_process("bench.test_bus_bounds", "first_call", "bus")
    (six, error), _, peak = in_fresh_process("bench.test_bus_bounds", "first_call", "six actions")
    figure("bus bounds: first call at three deltas", two, "s")
    figure("six actions and 20 states: first call over that", six / two, "x", at_most=10)
    figure("six actions and 20 states: peak memory", peak, "GB", at_most=2)
    figure("six actions and 20 states: simulation error over the width", 100 * error, "%", at_most=1)
