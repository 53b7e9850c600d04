"""Likelihood ratios under clustering and weights. Copies of a unit's rows add no information."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2

import ddcjax as dj
from ddcjax.inference import likelihood_ratio_test, wald_test
from tests import plain
from tests.study.examples import SMALL, SMALL_DATA

UNITS, PERIODS, COPIES, BETA = 300, 8, 4, 0.8
MOVES = plain.random_transitions(np.random.default_rng(3), "renewal", 5)
FEATURES = np.stack([np.outer(np.ones(5), [0, 1]), np.outer(np.arange(5), [0, 1])], axis=-1)
MODEL = dj.Model(lambda p: FEATURES @ jnp.stack([p["base"], p["slope"]]), MOVES, detect_structure=False)
TRUTH = {"base": -1.5, "slope": 0.5}


@pytest.fixture(scope="module")
def once():
    return dj.simulate(MODEL, TRUTH | {"beta": BETA}, units=UNITS, periods=PERIODS)


@pytest.fixture(scope="module")
def copied(once):
    unit, state, choice = (np.repeat(column, COPIES) for column in (once.unit, once.state, once.choice))
    # With gaps between the periods, no copy counts as a move.
    period = np.tile(2 * np.arange(PERIODS * COPIES), UNITS)
    return dj.Panel(unit=unit, period=period, state=state, choice=choice)


def fitted(panel, **held):
    start = {name: 0.0 for name in TRUTH if name not in held}
    return dj.estimate(dj.NFXP(MODEL, panel), start, {"beta": BETA} | held)


def test_the_adjustment_is_that_of_plain_numpy(copied):
    fit = fitted(copied)
    theta, counts = np.array([fit.params[name] for name in TRUTH]), fit.problem.counts

    def scores(at):
        return plain.scores(FEATURES, MOVES, BETA, at)[1]

    hessian = [
        plain.derivative(lambda t, e=e: -np.einsum("sa,sak->k", counts, scores(theta + t * e)), 0, 1e-3)
        for e in np.eye(2)
    ]
    inverse = np.linalg.inv(hessian)
    by_unit = scores(theta)[copied.state, copied.choice].reshape(UNITS, -1, 2).sum(axis=1)
    expected = UNITS / (UNITS - 1) * np.sum((by_unit @ inverse[1]) ** 2) / inverse[1, 1]
    profile = dj.profile_likelihood(dataclasses.replace(fit, errors="cluster"), "slope")
    assert profile.inflation == pytest.approx(expected, rel=1e-6) and expected > 3
    assert "cluster errors" in str(profile)
    test = likelihood_ratio_test(fit, fitted(copied, slope=profile.upper), errors="cluster")
    assert test.statistic == pytest.approx(chi2.ppf(0.95, 1))
    # The same parameter, held fixed, has the same set.
    held = dj.profile_likelihood(fitted(copied, slope=0.1), "slope", [0, 1], errors="cluster")
    np.testing.assert_allclose(held.pieces, profile.pieces, rtol=1e-6)


def test_copies_and_weights_do_not_narrow_the_clustered_interval(once, copied):
    weighted = dataclasses.replace(once, weight=np.full(UNITS * PERIODS, 900.0))
    first, *others = (
        dj.profile_likelihood(fitted(panel), "slope", errors="cluster") for panel in (once, copied, weighted)
    )
    for other in others:
        np.testing.assert_allclose(other.pieces, first.pieces, rtol=1e-6)
    assert np.ptp(dj.profile_likelihood(fitted(copied), "slope").pieces) < 0.6 * np.ptp(first.pieces)
    with pytest.raises(dj.InputError, match="sampling weights .* errors='sandwich'"):
        dj.profile_likelihood(fitted(weighted), "slope", errors="hessian")


def test_at_the_edge_of_its_range_the_ratio_is_adjusted_by_the_scores(once, copied):
    first, second = (
        dj.profile_likelihood(fitted(panel, slope=0.1), "slope", [0, 0.3], errors="cluster")
        for panel in (once, copied)
    )
    assert first.estimate == 0.3 and first.inflation == pytest.approx(1, abs=0.25)
    assert second.inflation == pytest.approx(COPIES * first.inflation)


@pytest.mark.slow
def test_a_study_that_asks_for_clustered_errors_has_them_in_its_profile(tmp_path):
    (tmp_path / "panel.csv").write_text(SMALL_DATA)
    added = '[estimator]\nerrors = "cluster"\n[analyses.profile]\nparameter = "cost"\nvalues = [0, 3]\n'
    (tmp_path / "study.toml").write_text(SMALL + added)
    found = dj.study.run(dj.study.check(tmp_path / "study.toml"))
    fit = found["estimates"]
    ratio = fit.standard_errors()["cost"] / fit.standard_errors("hessian")["cost"]
    assert found["profile"].inflation == pytest.approx(ratio**2)


def test_a_joint_test_agrees_with_walds_near_the_estimates(copied):
    fit = dataclasses.replace(fitted(copied), errors="cluster")
    near = {name: value + 1e-3 for name, value in fit.params.items()}
    # The restricted fit must estimate something, so it gets a parameter that the data put at one.
    problem = dj.Problem(lambda p: (p["unit"] - 1) ** 2)
    restricted = dataclasses.replace(
        dj.estimate(problem, {"unit": 0.0}, near | {"beta": BETA}),
        likelihood=True,
        criterion=fit.objective().value(np.array(list(near.values()))),
    )
    test = likelihood_ratio_test(fit, restricted, degrees_of_freedom=2)
    assert test.statistic == pytest.approx(wald_test(fit, near).statistic, rel=5e-3)


def test_restrictions_that_are_not_named_cannot_be_adjusted(copied):
    level = dj.Model(lambda p: FEATURES[..., 0] * p["base"], MOVES, detect_structure=False)
    fit, restricted = fitted(copied), dj.estimate(dj.NFXP(level, copied), {"base": 0.0}, {"beta": BETA})
    with pytest.warns(dj.ValidityWarning, match="cannot be adjusted .* wald_test"):
        test = likelihood_ratio_test(fit, restricted, errors="cluster")
    assert test.statistic == likelihood_ratio_test(fit, restricted).statistic
