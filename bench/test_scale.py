"""How cost grows with the grid, with the number of states and with the number of workers."""

import os
import statistics
import warnings

import numpy as np
import pytest

import ddcjax as dj
from bench.bus_fit import fit_arrays
from bench.measure import in_fresh_process, seconds
from bench.test_sweep import TARGETS
from ddcjax.runtime.parallel.executors import connected
from tests import large_models

# Wear and two persistent market conditions. The Kronecker model grows by a third condition. That would
# triple the entries in each sparse row, so the sparse model grows by finer grids.
SHAPES = {
    "kronecker": [(100, 10, 10), (100, 10, 10, 10)],
    "sparse": [(100, 10, 10), (250, 20, 20)],
}


def bus_sweep(points, detect=True, **options):
    fit, grid = fit_arrays(detect), {"beta": np.linspace(0, 0.9999, points)}

    def run():
        assert dj.sweep(fit, grid, TARGETS, **options).converged.all()

    return run


def seconds_per_point(points, store):
    short = bus_sweep(10_000)
    short()
    return statistics.median(seconds(short) for _ in range(5)) / 10_000, seconds(
        bus_sweep(points, store=store)
    ) / points


def test_a_million_point_sweep(figure, public_data, tmp_path):
    (short, long), _, peak = in_fresh_process(
        "bench.test_scale", "seconds_per_point", 10**6, str(tmp_path / "run.h5")
    )
    figure("million-point sweep into a store", long * 10**6, "s")
    figure("million-point sweep, cost per point over that of 10,000", long / short, "x", at_most=1.2)
    figure("million-point sweep, peak memory", peak, "GB", at_most=2)


def seconds_to_estimate(shape, form):
    """An estimate from a poor start, its standard errors and its sensitivities, without compiling."""
    model, fixed = large_models.model(shape, form), {"beta": 0.999}
    problem = dj.NFXP(
        model, large_models.counts(dj.solve(model, large_models.TRUTH | fixed).choice_probabilities)
    )
    with warnings.catch_warnings(action="ignore", category=dj.ConvergenceWarning):
        dj.estimate(problem, large_models.START, fixed, max_steps=1, throw=False)
    fits = []
    search = seconds(lambda: fits.append(dj.estimate(problem, large_models.START, fixed)))
    for name, error in fits[0].standard_errors().items():
        assert abs(fits[0].params[name] - large_models.TRUTH[name]) < 4 * error
    assert np.isfinite(dj.sensitivity(fits[0]).derivative["RC"]["beta"])
    return search + seconds(lambda: dj.sensitivity(fits[0]))


@pytest.mark.parametrize("form", SHAPES)
def test_a_hundred_thousand_states(figure, form):
    (small, _, _), (large, _, peak) = (
        in_fresh_process("bench.test_scale", "seconds_to_estimate", shape, form) for shape in SHAPES[form]
    )
    figure(f"100,000 states ({form}), estimate and sensitivities", large, "s")
    figure(f"100,000 states ({form}), time over that of 10,000", large / small, "x", at_most=15)
    figure(f"100,000 states ({form}), peak memory", peak, "GB", at_most=4)


@pytest.mark.parametrize(("form", "points"), [("dense", 40_000), ("structured", 1_000_000)])
def test_two_workers_against_one(figure, public_data, form, points):
    """On two cores the scheduler and the client compete with the second worker, most of all for cheap points."""
    from tests.runtime.cluster import cluster

    cores, taken = sorted(os.sched_getaffinity(0))[:2], []
    if len(cores) < 2:
        pytest.skip("this needs two cores")
    for used in (cores[:1], cores):
        with cluster(cores=used) as (address, _), connected(address) as executor:
            bus_sweep(points // 10, form == "structured", executor=executor)()
            run = bus_sweep(points, form == "structured", executor=executor)
            taken.append(statistics.median(seconds(run) for _ in range(3)))
    figure(f"two one-core Dask workers, speed over one ({form} bus)", taken[0] / taken[1], "x", at_least=1.7)
