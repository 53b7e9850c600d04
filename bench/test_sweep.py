"""The 10,000-point sweep of the bus model, passed as plain arrays, beside two peers and NumPy."""

import time

import jax
import numpy as np
import pytest

import ddcjax as dj
from bench import bus_arrays, floors, peer_iskhakov
from bench.bus_arrays import BETAS, STATES
from bench.bus_fit import fit_arrays
from bench.measure import cold_and_warm, in_fresh_process, seconds
from tests import plain

SUBSIDY = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
TARGETS = {"welfare": SUBSIDY.welfare_change(), "replace": SUBSIDY.choice_probability(STATES - 1, 1)}
# A predicted start is so close that one Newton step confirms it, and one more its counterfactual. For each
# state in the first: the values of the actions (12), the Newton matrix (8), seven banded solves with their
# low-rank corrections (77), the effects on the log-odds (40), and the gradient and Hessian (30). The second
# has the values, the matrix, six solves and the targets (8).
FLOPS_PER_STATE = (167, 94)


def sweep(fit):
    path = dj.sweep(fit, {"beta": BETAS}, TARGETS)
    assert path.converged.all()
    return path


def estimates(path, betas):
    rows = np.searchsorted(BETAS, np.asarray(betas) - 1e-9)
    return np.column_stack([path.value["RC"][rows], path.value["MC"][rows]])


def one_sweep():
    sweep(fit_arrays())


@pytest.fixture(scope="module")
def fit(public_data):
    return fit_arrays()


@pytest.fixture(scope="module")
def per_point(fit, figure):
    jax.clear_caches()  # Other benchmarks compile the same programs.
    cold = seconds(lambda: sweep(fit))
    warm = np.median([seconds(lambda: sweep(fit)) for _ in range(11)])
    figure("sweep, 10,000 points, first call", cold, "s")
    figure("sweep, 10,000 points, warm", warm, "s")
    return warm / len(BETAS)


def test_against_iskhakov(figure, iskhakov_path, fit, per_point):
    """A fit that fails runs to the limit of iterations. Counting its time would flatter us."""
    path, rows = sweep(fit), np.arange(250, len(BETAS), 500)
    betas, neighbours = BETAS[rows], BETAS[rows - 1]
    peer = peer_iskhakov.warm_fits(iskhakov_path, betas, neighbours, estimates(path, neighbours))
    np.testing.assert_allclose(peer.criteria, path.criterion[rows - 1], rtol=1e-9)
    converged = peer.converged.astype(bool)
    each, gap = peer.seconds[converged].mean(), np.abs(peer.estimates / estimates(path, betas) - 1)[converged]
    assert gap.max() < 1e-2
    figure("Iskhakov et al., per warm-started fit that converges", 1e3 * each, "ms")
    figure("Iskhakov et al., largest relative gap from our estimates in those", gap.max())
    figure(
        f"Iskhakov et al., failures in {len(betas)}, at beta = {betas[~converged].round(3)}", sum(~converged)
    )
    figure("sweep, speed over Iskhakov et al. per fit", each / per_point, "x")


def test_against_ruspy(figure, fit, per_point, ruspy_fits, ruspy_seconds_per_fit):
    np.testing.assert_allclose(estimates(sweep(fit), ruspy_fits.betas), ruspy_fits.estimates, rtol=1e-4)
    figure("sweep, speed over ruspy per fit", ruspy_seconds_per_fit / per_point, "x", at_least=3000)
    figure("sweep, speed over ruspy with L-BFGS-B", ruspy_fits.seconds["L-BFGS-B"] / per_point, "x")


def test_with_structure_detection_off(benchmark, figure, fit, ruspy_seconds_per_fit):
    dense = fit_arrays(detect=False)
    cold, warm = cold_and_warm(benchmark, lambda: sweep(dense), rounds=3)
    np.testing.assert_allclose(sweep(dense).value["welfare"], sweep(fit).value["welfare"], rtol=1e-7)
    figure("sweep, detection off, first call", cold, "s")
    figure("sweep, detection off, warm", warm, "s")
    ratio = ruspy_seconds_per_fit * len(BETAS) / warm
    figure("sweep, detection off, speed over ruspy per fit", ratio, "x", at_least=100)


def test_against_its_floor(figure, fit):
    floor = sum(map(floors.newton_step, FLOPS_PER_STATE))
    ours = floors.cpu_seconds(lambda: sweep(fit)) / len(BETAS)
    figure("sweep, floor per point", 1e6 * floor, "us")
    figure("sweep, CPU time per point", 1e6 * ours, "us")
    figure("sweep, time over its floor", ours / floor, "x", at_most=3)


def test_memory(figure, public_data):
    _, wall, peak = in_fresh_process("bench.test_sweep", "one_sweep")
    figure("sweep, whole process with the fit", wall, "s")
    figure("sweep, peak memory", peak, "GB", at_most=1)


def test_one_fit_in_a_fresh_process(figure, ruspy_path, public_data):
    # Taking turns exposes both to the same load.
    runs = [
        (
            in_fresh_process("bench.bus_fit", "one_fit"),
            in_fresh_process("bench.peer_ruspy", "one_fit", str(ruspy_path)),
        )
        for _ in range(7)
    ]
    np.testing.assert_allclose(runs[0][0][0], runs[0][1][0], rtol=1e-4)
    ours, theirs = np.median([[run[1] for run in pair] for pair in runs], axis=0)
    figure("one fit in a fresh process", ours, "s")
    figure("one fit in a fresh process, time over ruspy's", ours / theirs, "x", at_most=1)


def test_against_numpy(figure, fit, per_point):
    rows, betas, path = bus_arrays.read_rows(), BETAS[500::1000], sweep(fit)
    arrays, counts = (bus_arrays.features(), bus_arrays.transitions(rows)), bus_arrays.counts(rows)
    starts, began = estimates(path, betas - 1e-4), time.perf_counter()
    found = [plain.estimate(*arrays, beta, counts, start) for beta, start in zip(betas, starts, strict=True)]
    each = (time.perf_counter() - began) / len(betas)
    np.testing.assert_allclose(found, estimates(path, betas), rtol=1e-7)
    figure("plain NumPy, per warm-started fit", 1e3 * each, "ms")
    figure("sweep, speed over plain NumPy per fit", each / per_point, "x")
