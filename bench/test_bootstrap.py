"""The bootstrap of the bus model, by bus: against ruspy, against its floor, and at scale."""

import numpy as np
import pytest

import ddcjax as dj
from bench import bus_arrays, peer_ruspy
from bench.floors import cpu_seconds, newton_step
from bench.measure import cold_and_warm, in_fresh_process, seconds
from ddcjax.models import bus

REPLICATES = 10_000
# Newton's method doubles the correct digits at each step. From a start with two, the fourth step is the
# first that is below the tolerance of 1e-9.
STEPS = 4
# For each state in a step, with two parameters and three mileage increments: the values of the actions (12),
# the Newton matrix (8), four banded solves with their low-rank corrections (44), the parameters' effects on
# the log-odds (20), and the gradient and Hessian (20).
FLOPS_PER_STATE = 104


def fit_by_bus(folder):
    return bus.fit(convention="rust", data=f"{folder}/rust")


@pytest.fixture(scope="module")
def fit(public_data):
    return fit_by_bus(public_data)


def test_against_ruspy(benchmark, figure, fit, ruspy_path):
    """ruspy is given the first 20 of our resamples, and starts from the estimates on the whole sample."""
    cold, warm = cold_and_warm(benchmark, lambda: dj.bootstrap(fit, replicates=REPLICATES))
    draws, buses = dj.bootstrap(fit, replicates=REPLICATES), len(set(bus_arrays.read_rows()["bus"]))
    assert draws.converged.all()
    picks = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0,))).integers(buses, size=(20, buses))
    theirs, each = peer_ruspy.resampled_fits(
        ruspy_path, picks, np.array([fit.params["RC"], fit.params["MC"]])
    )
    np.testing.assert_allclose(np.c_[draws.value["RC"], draws.value["MC"]][: len(picks)], theirs, rtol=1e-4)
    figure("bootstrap, 10,000 replicates, first call", cold, "s")
    figure("bootstrap, 10,000 replicates, warm", warm, "s")
    figure("ruspy, per resample", 1e3 * each, "ms")
    figure("bootstrap, speed over ruspy per resample", each * REPLICATES / warm, "x", at_least=1500)


def test_against_its_floor(figure, fit):
    """The floor is the resampling, plus each step's exponentials, logarithms and flops on data in cache."""
    step = newton_step(FLOPS_PER_STATE)
    tables = np.hstack([counts.by_unit.toarray() for counts in fit.problem.sample().tables.values()])
    rng, shape = np.random.default_rng(0), (500, len(tables))
    weights = np.ones(shape)
    drawing = cpu_seconds(lambda: (rng.integers(len(tables), size=shape), weights @ tables)) / shape[0]
    floor, ours = (
        STEPS * step + drawing,
        cpu_seconds(lambda: dj.bootstrap(fit, replicates=REPLICATES), 3) / REPLICATES,
    )
    figure("bootstrap, floor per replicate", 1e6 * floor, "us")
    figure("bootstrap, CPU time per replicate", 1e6 * ours, "us")
    figure("bootstrap, time over its floor", ours / floor, "x", at_most=3)


def bands(folder, replicates, points):
    draws = dj.bootstrap(
        fit_by_bus(folder), replicates=replicates, grid={"beta": np.linspace(0, 0.9999, points)}
    )
    lower, upper = draws.interval("RC", uniform=True)
    return bool(draws.converged.all() and (lower < upper).all())


def test_a_thousand_replicates_by_a_thousand_betas(figure, public_data):
    sound, wall, peak = in_fresh_process("bench.test_bootstrap", "bands", str(public_data), 1000, 1000)
    assert sound
    figure("bootstrap, 1,000 replicates by 1,000 betas, whole process", wall, "s")
    figure("bootstrap, 1,000 replicates by 1,000 betas, peak memory", peak, "GB", at_most=2)


def many(folder, replicates):
    """The seconds per replicate of a short run and of a long one, and the number that failed."""
    fit, found = fit_by_bus(folder), []
    short = np.median([seconds(lambda: dj.bootstrap(fit, replicates=REPLICATES)) for _ in range(6)][1:])
    long = seconds(lambda: found.append(dj.bootstrap(fit, replicates=replicates)))
    return short / REPLICATES, long / replicates, int(np.sum(~found[0].converged))


def test_a_million_replicates(figure, public_data):
    (short, long, failed), _, peak = in_fresh_process(
        "bench.test_bootstrap", "many", str(public_data), 1_000_000
    )
    figure("bootstrap, a million replicates, failures", failed)
    figure("bootstrap, a million replicates, peak memory", peak, "GB", at_most=2)
    figure("bootstrap, a million replicates, cost of one over that in 10,000", long / short, "x", at_most=1.2)


def test_a_fit_does_not_depend_on_the_rows(figure, fit):
    """The large panel is a thousand copies of the small one, so that both searches take the same path."""
    model, units, periods = fit.problem.model, 100, 100
    small = dj.simulate(model, fit.all_params, units=units, periods=periods)
    calls = []
    for copies in (1, 1000):
        unit, period = np.divmod(np.arange(copies * len(small), dtype=np.int32), periods)
        state, choice = (np.tile(column.astype(np.int32), copies) for column in (small.state, small.choice))
        counts = dj.Panel(unit=unit, period=period, state=state, choice=choice).choice_counts(90, bus.ACTIONS)
        calls.append(lambda counts=counts: dj.estimate(dj.NFXP(model, counts), bus.start(), fit.fixed))
    assert calls[1]().params == pytest.approx(calls[0]().params, rel=1e-8)
    # Taking turns exposes both to the same load.
    few, most = np.median([[seconds(call) for call in calls] for _ in range(20)], axis=0)
    figure("a fit from counts, ten thousand rows", 1e3 * few, "ms")
    figure("a fit from counts, ten million rows over ten thousand", most / few, "x", at_most=1.2)
