"""Keane and Wolpin's first model beside respy, and covariates beside a hand-written vmap."""

import json
import subprocess
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from bench.measure import in_fresh_process, seconds
from ddcjax.estimation.fit import stamp_problem
from ddcjax.estimation.likelihood import quasi_newton
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.models import keane_wolpin
from ddcjax.runtime.packing import Packing

DRAWS, TRUTH, FIXED = 500, keane_wolpin.SETS[1], keane_wolpin.FIXED


def warm(call):
    return min(seconds(call) for _ in range(3))


@pytest.fixture(scope="module")
def respy_seconds(respy_python, tmp_path_factory, figure):
    command = [respy_python, Path(__file__).with_name("peer_respy.py")]
    done = subprocess.run(command, cwd=tmp_path_factory.mktemp("respy"), stdout=subprocess.PIPE, check=True)
    for name, taken in (found := json.loads(done.stdout.splitlines()[-1])).items():
        figure(f"Keane and Wolpin: respy's {name}", taken, "s")
    return found


def simulated():
    model = keane_wolpin.model(draws=DRAWS)
    return dj.NFXP(model, dj.simulate(model, TRUTH | FIXED, units=1000, periods=40))


def test_a_solution_and_a_gradient(figure, respy_seconds):
    problem = simulated().prepared({}, {})[0]
    solving = warm(lambda: dj.solve(problem.model, TRUTH | FIXED).value)
    # The program with which estimate climbs. Each call solves the model afresh.
    layout, stamped = Layout(Packing.of(TRUTH), Packing.of(FIXED)), stamp_problem(problem, TRUTH | FIXED)
    point = Point(layout.free.pack(TRUTH), layout.fixed.pack(FIXED), problem.initial_state(TRUTH | FIXED))
    gradient = warm(lambda: quasi_newton.criterion_and_gradient(stamped, point, layout))
    figure("Keane and Wolpin: solving", solving, "s")
    figure("Keane and Wolpin: solving, speed over respy", respy_seconds["solve"] / solving, "x", at_least=20)
    figure("Keane and Wolpin: likelihood and gradient", gradient, "s")
    figure(
        "Keane and Wolpin: that, over respy's likelihood",
        respy_seconds["likelihood"] / gradient,
        "x",
        at_least=5,
    )


def whole_estimation():
    """The seconds with compilation, and the largest distance from the truth in standard errors."""
    problem, generator = simulated(), np.random.default_rng(0)
    start = {
        name: each * (1 + 0.1 * generator.choice([-1, 1], np.shape(each))) for name, each in TRUTH.items()
    }
    began = time.perf_counter()
    fit = dj.estimate(problem, start, FIXED, bounds={"correlation": (-0.99, 0.99)})
    errors = fit.standard_errors()
    return time.perf_counter() - began, max(
        np.max(np.abs(fit.params[k] - TRUTH[k]) / errors[k]) for k in TRUTH
    )


def test_the_whole_estimation(figure, respy_seconds):
    (taken, distance), _, peak = in_fresh_process("bench.test_careers", "whole_estimation")
    figure("Keane and Wolpin: estimating every parameter", taken, "s")
    figure("Keane and Wolpin: that, in respy's likelihoods", taken / respy_seconds["likelihood"], at_most=50)
    figure("Keane and Wolpin: largest distance from the truth, in standard errors", distance, at_most=3.5)
    figure("Keane and Wolpin: peak memory", peak, "GB", at_most=4)


UNITS, STATES, COVARIATES = 2000, 20, [f"z{each}" for each in range(18)]


def test_covariates_beside_a_hand_written_vmap(figure):
    def reward(s, p):
        return {
            "keep": -p["upkeep"] * s["wear"],
            "replace": p["slopes"] @ jnp.stack([s[k] for k in COVARIATES]) - p["cost"],
        }

    def motion(s, action):
        return {"wear": np.minimum(s["wear"] + 1, STATES - 1) if action == "keep" else 0}

    model = dj.build_model(reward, motion, states={"wear": range(STATES)}, actions=("keep", "replace"))
    z, ages = np.random.default_rng(0).normal(size=(UNITS, len(COVARIATES))), np.arange(STATES)
    truth = {"upkeep": 0.2, "cost": 3.0, "slopes": np.linspace(-0.3, 0.3, len(COVARIATES))}
    panel = dj.simulate(
        model, truth | FIXED, units=UNITS, periods=20, covariates=dict(zip(COVARIATES, z.T, strict=True))
    )
    counts = np.zeros((UNITS, STATES, 2))
    np.add.at(counts, (panel.unit, panel.state_values["wear"], panel.choice_codes(model.actions)), 1)
    plain = dj.Model(
        lambda p: jnp.stack([-p["upkeep"] * ages, jnp.full(STATES, p["gain"])], axis=1),
        [np.eye(STATES)[np.minimum(ages + 1, STATES - 1)], np.eye(STATES)[0 * ages]],
    )

    def criterion(p):
        def logs(gain):
            return jnp.log(
                dj.solve(plain, {"upkeep": p["upkeep"], "gain": gain, "beta": p["beta"]}).choice_probabilities
            )

        return -jnp.sum(counts * jax.vmap(logs)(z @ p["slopes"] - p["cost"]))

    start, fits = {name: 0.5 * each for name, each in truth.items()}, {}

    def ours():
        fits["ours"] = dj.estimate(dj.NFXP(model, panel), start, FIXED)
        return fits["ours"].standard_errors("cluster")

    def by_hand():
        fits["by hand"] = dj.estimate(dj.Problem(criterion), start, FIXED)
        return fits["by hand"].hessian

    for kind, clock in (("first call", seconds), ("warm", warm)):
        own, theirs = clock(ours), clock(by_hand)
        figure(f"2,000 units with covariates, 20 parameters, clustered errors: {kind}", own, "s")
        figure(f"the same over a hand-written vmap: {kind}", own / theirs, "x", at_most=1.5)
    np.testing.assert_allclose(fits["ours"].params["slopes"], fits["by hand"].params["slopes"], atol=1e-7)
