"""Sweeps and bootstraps of other models than the bus, beside NumPy and the floor of their matrix products."""

import pickle
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import ddcjax as dj
from bench import floors, workloads
from bench.measure import in_fresh_process, warm_seconds
from bench.numpy_baseline import Baseline
from bench.workloads import FIXED, SHIFT

# A replicate is far from any start. Shared factorisations need about this many steps to reach 1e-10, each with
# a product for the value, one for the multipliers and one for the counterfactual's value.
STEPS, PRODUCTS_PER_STEP = 8, 3
# A point of a sweep can be predicted, and then checked by one product for each of those three, one for the
# counterfactual's multipliers, and one for the tangent in beta and in each estimate.
PRODUCTS_PER_CHECK = 5


def timed_jobs(name, points, replicates):
    """The fit, the seconds per point of the sweep and of the bootstrap, and their results."""
    fit, targets = workloads.problem(name)
    jobs = []
    for job, count in ((workloads.sweep, points), (workloads.bootstrap, replicates)):
        job(fit, targets, 2)
        taken, result = warm_seconds(lambda job=job, count=count: job(fit, targets, count))
        assert result.converged.all()
        jobs.append((taken / count, result))
    return fit, *zip(*jobs, strict=True)


def first_replicates(probabilities, visits, count):
    """The first counts that the parametric bootstrap draws from seed 0. They come in streams of up to 64."""
    stream = min(64, 2 ** int(np.log2(2**16 / probabilities.size)))
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0,)))
    drawn = rng.multinomial(visits[:, None], probabilities[:, None], (len(visits), stream))
    return drawn.swapaxes(0, 1)[:count]


def run_linear(name, points, replicates, samples, file):
    """Time both jobs, and save the baseline's inputs at a few points, with our results there."""
    fit, each, (path, draws) = timed_jobs(name, points, replicates)
    model, truth = fit.problem.model, workloads.linear_model(workloads.arrays(name))[1]
    names, betas = [*truth, "welfare"], workloads.betas(points)
    counts = workloads.draw_counts(np.asarray(dj.solve(model, truth | FIXED).choice_probabilities))

    def start(params):
        after = params | {"theta0": params["theta0"] + SHIFT}
        return [params[name] for name in truth], [dj.solve(model, each).value for each in (params, after)]

    sweep, slopes = [], {name: path.derivative[name]["beta"] for name in names}
    for row in np.linspace(0, points, samples + 2)[1:-1].astype(int):
        neighbour = {name: path.value[name][row - 1] for name in truth} | {"beta": betas[row - 1]}
        ours = [[table[name][row] for name in names] for table in (path.value, slopes, path.standard_error)]
        sweep.append((betas[row], counts, *start(neighbour), ours))
    fitted = np.asarray(dj.solve(model, fit.all_params).choice_probabilities)
    bootstrap = [
        (FIXED["beta"], drawn, *start(fit.all_params), [[draws.value[name][row] for name in names]])
        for row, drawn in enumerate(first_replicates(fitted, counts.sum(axis=1), min(samples, replicates)))
    ]
    with open(file, "wb") as stream:
        pickle.dump(
            [[[np.asarray(part) for part in case] for case in job] for job in (sweep, bootstrap)], stream
        )
    return each


def baseline_seconds(baseline, cases, threads):
    """The median seconds per point. Each must agree with ours."""
    taken = []
    for *inputs, ours in cases:
        with threadpool_limits(threads):
            began = time.perf_counter()
            theirs = baseline.point(*inputs)
            taken.append(time.perf_counter() - began)
        for mine, other in zip(ours, theirs, strict=False):
            np.testing.assert_allclose(mine, other, rtol=1e-7, atol=1e-9 * np.abs(other).max())
    return np.median(taken)


@pytest.mark.parametrize("name", workloads.LINEAR)
def test_against_numpy_and_the_floor(figure, points, name, tmp_path):
    arrays, counts, file = workloads.arrays(name), (points, points // 5), tmp_path / "cases"
    states, _, parameters = arrays.features.shape
    # BLAS's threads can slow small factorisations, which would flatter us, so one thread is tried too.
    samples, threads = (1, [None]) if states > 2000 else (3, [None, 1])
    ours, _, peak = in_fresh_process("bench.test_workloads", "run_linear", name, *counts, samples, str(file))
    baseline, product = Baseline(arrays, SHIFT), floors.transition_product(arrays.factors)
    jobs = f"{name}, sweep of {counts[0]:,}", f"{name}, bootstrap of {counts[1]:,}"
    products = PRODUCTS_PER_CHECK + parameters, STEPS * PRODUCTS_PER_STEP
    for job, each, needed, cases in zip(jobs, ours, products, pickle.loads(file.read_bytes()), strict=True):
        theirs = min(baseline_seconds(baseline, cases, limit) for limit in threads)
        figure(f"{job}, per point", 1e3 * each, "ms")
        figure(f"{job}, speed over NumPy", theirs / each, "x")
        figure(f"{job}, time over the floor of its products", each / (needed * product), "x")
    figure(f"{name}, peak memory", peak, "GB", at_most=2)


def run_other(name, points, replicates):
    return timed_jobs(name, points, replicates)[1]


@pytest.mark.parametrize("name", workloads.OTHERS)
def test_other_kinds_of_model(figure, points, name):
    counts = points // 5, points // 25
    (point, replicate), _, peak = in_fresh_process("bench.test_workloads", "run_other", name, *counts)
    figure(f"{name}, sweep of {counts[0]:,}, per point", 1e3 * point, "ms")
    figure(f"{name}, bootstrap of {counts[1]:,}, per point", 1e3 * replicate, "ms")
    figure(f"{name}, peak memory", peak, "GB", at_most=2)
