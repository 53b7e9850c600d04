"""What holds for every estimator, on a model with a terminal and an unavailable action."""

from functools import cache, partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ddcjax as dj
from ddcjax.estimation.batch.reestimation import Reestimator
from tests.estimation import machine
from tests.estimation.machine import CHOICES, FIXED, MOVES, START

ESTIMATORS = {
    "distance": partial(dj.CCP, method="distance", first_stage="logit", degree=1, weight="precision"),
    "two steps": partial(dj.NPL, steps=2),
    "simulation": partial(dj.ForwardSimulation, paths=1000),
    "full": dj.FullLikelihood,
}


def estimate(name, choices=CHOICES, moves=MOVES, **fixed):
    return dj.estimate(ESTIMATORS[name](machine.model(moves), choices), START, FIXED | fixed)


fitted = cache(estimate)


def on_other_data(name):
    """The estimates as a function of the counts, by the route that a bootstrap replicate takes."""
    again = Reestimator(fitted(name))

    def estimates(choices, moves):
        return again.search(
            again.point.fixed, {"choices": choices, "transitions": moves}, again.start
        ).point.free

    return estimates


def slope(name, fixed, step=1e-4):
    up, down = (estimate(name, **{fixed: FIXED[fixed] + sign * step}).params for sign in (1, -1))
    return {each: (up[each] - down[each]) / (2 * step) for each in up}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_sensitivity_agrees_with_estimating_again(name):
    found = dj.sensitivity(fitted(name)).derivative
    for fixed in FIXED:
        for each, expected in slope(name, fixed).items():
            assert_allclose(found[each][fixed], expected, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_a_sweep_repeats_the_earlier_steps_of_npl():
    path = dj.sweep(fitted("two steps"), {"beta": [0.0, 0.5]})
    for at, beta in enumerate([0.0, 0.5]):
        assert path.value["wear"][at] == pytest.approx(
            estimate("two steps", beta=beta).params["wear"], rel=1e-7
        )


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_replicate_estimates_its_first_stages_again(name):
    data = machine.draw(seed=1)
    assert_allclose(on_other_data(name)(*data)[:2], estimate(name, *data).point.free[:2], rtol=1e-7)


@pytest.mark.parametrize("name", ["distance", "two steps", "full"])
def test_sandwich_equals_a_numerical_delta_method(name):
    counts, step, estimates = np.concatenate([CHOICES.ravel(), MOVES.ravel()]), 1e-2, on_other_data(name)

    def at(flat):
        return estimates(
            flat[: CHOICES.size].reshape(CHOICES.shape), flat[CHOICES.size :].reshape(MOVES.shape)
        )

    nudges = step * np.eye(len(counts))[counts > 0]
    slopes = np.array([at(counts + nudge) - at(counts - nudge) for nudge in nudges]) / (2 * step)
    expected = slopes.T @ (counts[counts > 0, None] * slopes)
    assert_allclose(fitted(name).covariance("sandwich"), expected, rtol=1e-4, atol=1e-10)


@pytest.mark.slow
@pytest.mark.optimised
def test_simulated_errors_agree_with_the_bootstrap():
    fit = fitted("simulation")
    spread = dj.bootstrap(fit, replicates=400, seed=0).standard_error
    total, simulation = fit.standard_errors(), fit.standard_errors("simulation")
    for name in START:
        # Replicates share their random numbers, but the paths still drift apart a little.
        sampling = np.sqrt(total[name] ** 2 - simulation[name] ** 2)
        assert 0.88 * sampling < spread[name] < 1.12 * total[name]


@pytest.mark.parametrize("name", ["simulation", "two steps"])
def test_fits_survive_saving(name, tmp_path):
    fit = fitted(name)
    dj.save(fit, tmp_path / "fit.h5")
    loaded = dj.load(tmp_path / "fit.h5")
    assert str(loaded) == str(fit)
    assert loaded.error_kinds() == fit.error_kinds()
    assert_allclose(loaded.covariance(), fit.covariance(), rtol=0)


def test_steps_of_npl_equal_plain_numpy():
    beliefs = machine.shares(CHOICES)
    first, second = (machine.pseudo_likelihood_steps(steps, beliefs) for steps in (1, 2))
    fit = fitted("two steps")
    assert np.abs(first - second).max() > 1e-5
    assert_allclose(fit.point.free, second, rtol=1e-7)
    assert_allclose([fit.fixed_point[name][0] for name in START], first, rtol=1e-7)
    assert_allclose(dj.estimate(dj.CCP(machine.model(), CHOICES), START, FIXED).point.free, first, rtol=1e-7)


def test_precision_weights_equal_plain_numpy():
    fit = fitted("distance")
    beliefs, transitions = np.asarray(fit.problem.first_stage_probabilities), machine.estimated_transitions()
    # A logit's first-order conditions: predicted and observed counts agree along each feature.
    residual = CHOICES - CHOICES.sum(axis=1, keepdims=True) * beliefs
    assert_allclose(np.vander(np.arange(machine.STATES), 2).T @ residual, 0, atol=1e-7)

    def criterion(x):
        p, total = machine.named(x), 0.0
        flow = machine.utility(p, np)
        values = flow + p["beta"] * (transitions @ (flow[:, 2] - np.log(beliefs[:, 2]))).T
        for state, there in enumerate(machine.AVAILABLE):
            shares, worth = beliefs[state, there], values[state, there]
            gap = worth[:-1] - worth[-1] - np.log(shares[:-1] / shares[-1])
            variance = (np.diag(1 / shares[:-1]) + 1 / shares[-1]) / CHOICES[state].sum()
            total += gap @ np.linalg.solve(variance, gap) / 2
        return total

    assert_allclose(fit.point.free, machine.minimise(criterion, np.ones(2)), rtol=1e-7)
    assert fit.criterion == pytest.approx(criterion(fit.point.free), rel=1e-9)


def test_full_likelihood_equals_plain_numpy():
    def criterion(x):
        transitions = machine.TRANSITIONS.copy()
        for state, stay in enumerate(x[2:6]):
            transitions[0, state, state : state + 2] = stay, 1 - stay
        transitions[1, :, :2] = 1 - x[6], x[6]
        choices = machine.probabilities(machine.named(x[:2]), transitions)
        return -np.sum(CHOICES * machine.logarithm(choices)) - np.sum(MOVES * machine.logarithm(transitions))

    fit = fitted("full")
    table = np.asarray(fit.problem.move_probabilities(fit.params))
    found = np.concatenate([fit.point.free[:2], np.diag(table[0])[:4], table[1, 3, 1:2]])
    assert_allclose(machine.gradient(criterion, found), 0, atol=1e-5)
    assert fit.log_likelihood == pytest.approx(-criterion(found), abs=1e-7)
    # The choices are informative about the moves, so this is not the two-step estimate.
    assert np.abs(table - machine.estimated_transitions())[0].max() > 0.005


@pytest.mark.slow
def test_full_likelihood_of_parametric_transitions_equals_plain_numpy():
    def criterion(x):
        transitions = machine.transitions({"stay": x[2]}, np)
        choices = machine.probabilities(machine.named(x[:2]), transitions)
        return -np.sum(CHOICES * machine.logarithm(choices)) - np.sum(MOVES * machine.logarithm(transitions))

    model = dj.Model(machine.utility, machine.transitions, machine.ACTIONS, terminal="scrap")
    fit = dj.estimate(dj.FullLikelihood(model, CHOICES, moves=MOVES), START | {"stay": 0.9}, FIXED)
    assert_allclose(machine.gradient(criterion, fit.point.free), 0, atol=1e-5)


def test_full_likelihoods_errors_agree_where_the_model_is_right():
    fit = fitted("full")
    assert fit.error_kinds() == ("hessian", "opg", "sandwich")
    assert_allclose(np.diag(fit.covariance("opg")), np.diag(fit.covariance("hessian")), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [dj.MPEC, dj.NPL])
def test_likelihood_estimators_equal_plain_numpy_with_beta_estimated(estimator):
    def criterion(x):
        params = machine.named(x[:2]) | {"beta": x[2]}
        return -np.sum(
            CHOICES * machine.logarithm(machine.probabilities(params, machine.estimated_transitions()))
        )

    fit = dj.estimate(estimator(machine.model(), CHOICES), START | {"beta": 0.5}, {"scrap": FIXED["scrap"]})
    assert_allclose(machine.gradient(criterion, fit.point.free), 0, atol=1e-5)


def test_simulated_criteria_equal_plain_numpy():
    simulated, beliefs, params = (
        fitted("simulation").problem,
        machine.shares(CHOICES),
        machine.named([0.3, 1.0]),
    )
    flow = np.sum(
        beliefs * np.where(machine.AVAILABLE, machine.utility(params, np) - machine.logarithm(beliefs), 0), 1
    )
    value = sum(0.9**date * shares @ flow for date, shares in enumerate(np.asarray(simulated.visits)))
    values = machine.utility(params, np) + 0.9 * (machine.estimated_transitions() @ value).T
    gaps = machine.logarithm(beliefs) - machine.logarithm(machine.shares(np.exp(values)))
    centred = gaps - np.sum(beliefs * gaps, axis=1, keepdims=True)
    # Under logit shocks, the gain from the best deviation is the Kullback-Leibler divergence.
    for method, expected in {"deviations": CHOICES * gaps, "distance": CHOICES * centred**2 / 2}.items():
        problem = dj.ForwardSimulation(machine.model(), CHOICES, method=method, paths=1000).prepared(
            START, FIXED
        )[0]
        assert jax.jit(lambda: problem.criterion(params, None))() == pytest.approx(expected.sum(), rel=1e-9)  # noqa: B023


def test_simulation_misses_the_exact_estimate_by_its_stated_error():
    exact = machine.pseudo_likelihood_steps(1, machine.shares(CHOICES))
    problems = (dj.ForwardSimulation(machine.model(), CHOICES, paths=1000, seed=seed) for seed in range(16))
    estimates = np.array([dj.estimate(each, START, FIXED).point.free for each in problems])
    stated = np.sqrt(np.diag(fitted("simulation").covariance("simulation")))
    assert_allclose(estimates[0], fitted("simulation").point.free, rtol=0)
    assert np.all(np.abs(estimates.mean(axis=0) - exact) < 3 * stated / np.sqrt(len(estimates)))
    assert_allclose(estimates.std(axis=0, ddof=1), stated, rtol=0.5)
