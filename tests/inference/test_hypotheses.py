import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ddcjax as dj
from ddcjax.inference import likelihood_ratio_test, wald_test
from ddcjax.models import bus
from tests.inference import examples

ROWS = examples.mean_rows(0)


def normal_fit(start, fixed=None, **options):
    """Two normal means, with unit variance."""
    problem = dj.Problem(lambda p: ((ROWS[:, 0] - p["a"]) ** 2 + (ROWS[:, 1] - p["b"]) ** 2).sum() / 2)
    return dataclasses.replace(dj.estimate(problem, start, fixed, **options), likelihood=True)


@pytest.fixture(scope="module")
def general():
    return normal_fit({"a": 0.0, "b": 0.0})


@given(st.floats(0, 2), st.floats(1, 3))
def test_wald_is_the_quadratic_form_of_the_means(mean_fit, first, second):
    gap = ROWS.mean(axis=0) - [first, second]
    expected = len(ROWS) * gap @ np.linalg.solve(np.cov(ROWS.T, ddof=0), gap)
    for hypothesis in ({"mean": [first, second]}, {"mean[1]": second, "mean[0]": first}):
        test = wald_test(mean_fit, hypothesis)
        assert (test.statistic, test.degrees_of_freedom) == (pytest.approx(expected), 2)
        assert test.p_value == pytest.approx(stats.chi2.sf(expected, 2))


def test_wald_takes_a_function_or_a_named_target(mean_fit):
    gaps = ROWS[:, 1] - ROWS[:, 0] - 1
    expected = len(gaps) * gaps.mean() ** 2 / gaps.var()
    assert wald_test(mean_fit, lambda p: p["mean"][1] - p["mean"][0] - 1).statistic == pytest.approx(expected)
    named = wald_test(mean_fit, {"gap": 1}, {"gap": lambda p: p["mean"][1] - p["mean"][0]})
    assert named.statistic == pytest.approx(expected)


def test_the_two_tests_agree_for_a_quadratic_likelihood(general):
    ratio, wald = (
        likelihood_ratio_test(general, normal_fit({"a": 0.0}, {"b": 2.2})),
        wald_test(general, {"b": 2.2}),
    )
    expected = len(ROWS) * (ROWS[:, 1].mean() - 2.2) ** 2
    assert [ratio.statistic, wald.statistic] == pytest.approx([expected, expected])
    assert ratio.degrees_of_freedom == wald.degrees_of_freedom == 1


def test_rusts_test_of_myopia():
    patient, myopic = (bus.fit(convention="rust", beta=beta) for beta in (0.9999, 0.0))
    with pytest.raises(dj.InputError, match="fix 'beta' at different values"):
        likelihood_ratio_test(patient, myopic)
    test = likelihood_ratio_test(patient, myopic, degrees_of_freedom=1)
    assert test.statistic == pytest.approx(2 * (165.458522 - 163.584284), abs=1e-5)
    with pytest.raises(dj.InputError, match="higher log-likelihood"):
        likelihood_ratio_test(myopic, patient, degrees_of_freedom=1)
    with pytest.raises(dj.InputError, match="different choices"):
        likelihood_ratio_test(patient, bus.fit((1, 2, 3, 4), "rust"), degrees_of_freedom=1)


def test_bounds_invalidate_both_tests():
    bounded = normal_fit({"a": 0.0, "b": 1.0}, bounds={"b": (0, None)})
    with pytest.warns(dj.ValidityWarning, match="on a bound"):
        likelihood_ratio_test(bounded, normal_fit({"a": 0.0}, {"b": 0.0}))
    with pytest.warns(dj.ValidityWarning):
        active = normal_fit({"a": 0.0, "b": 0.0}, bounds={"b": (None, 1)})
    with pytest.raises(dj.InputError, match="interior"):
        wald_test(active, {"a": 0})


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ({}, "empty"),
        ("mean = 0", "must be a dict"),
        ({"means": 0}, "Did you mean 'mean'"),
        ({"mean": [0, 0, 0]}, "shape"),
        ({"mean": 0, "mean[0]": 0}, "follows from the others"),
        (lambda p: 1.0, "does not depend"),
    ],
)
def test_bad_hypotheses(mean_fit, hypothesis, message):
    with pytest.raises(dj.InputError, match=message):
        wald_test(mean_fit, hypothesis)


def test_bad_pairs_of_fits(general, mean_fit):
    with pytest.raises(dj.InputError, match="general fit comes first"):
        likelihood_ratio_test(normal_fit({"a": 0.0}, {"b": 2.2}), general)
    with pytest.raises(dj.InputError, match="does not maximise a likelihood"):
        likelihood_ratio_test(general, mean_fit)
