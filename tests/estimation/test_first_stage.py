"""Choice probabilities estimated without the model."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import ddcjax as dj
from tests.estimation import machine
from tests.estimation.machine import AVAILABLE, CHOICES, FIXED, START

MODEL = machine.model()


def prepared(problem):
    return problem.prepared(START, FIXED)[0]


@given(arrays(int, CHOICES.shape, elements=st.integers(0, 3)))
def test_a_state_with_an_empty_cell_gets_one_observation_in_the_samples_shares(drawn):
    counts = drawn * AVAILABLE * 1.0
    counts[-1] += 1
    pooled = machine.shares(counts.sum(axis=0) * AVAILABLE)
    sparse = (AVAILABLE & (counts == 0)).any(axis=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = prepared(dj.CCP(MODEL, counts)).first_stage_probabilities
    assert_allclose(found, machine.shares(counts + sparse[:, None] * pooled), rtol=1e-12)
    assert [str(each.message)[:9] for each in caught] == [f"In {sparse.sum()} of 5"] * bool(sparse.any())


@pytest.mark.filterwarnings("error")
def test_converged_npl_does_not_warn_of_its_start():
    counts = CHOICES * (np.arange(5) > 0)[:, None]
    prepared(dj.NPL(MODEL, counts))
    with pytest.warns(dj.DataWarning, match="never chosen"):
        prepared(dj.NPL(MODEL, counts, steps=2))


def test_a_replicate_without_an_action_holds_nan():
    replicate = prepared(dj.CCP(MODEL, CHOICES)).with_statistics({"choices": CHOICES * [1, 1, 0]})
    assert np.isnan(replicate.first_stage_probabilities[:, 2]).all()


def test_a_saturated_logit_gives_the_frequencies():
    counts = CHOICES + 50 * AVAILABLE
    model = dj.Model(lambda p: machine.utility(p).at[0, 1].set(0), machine.TRANSITIONS, terminal=2)
    counts[0, 1] = 7
    for options in ({"features": np.eye(5)}, {"degree": 6}):
        found = prepared(dj.CCP(model, counts, first_stage="logit", **options)).first_stage_probabilities
        assert_allclose(found, machine.shares(counts), rtol=1e-9)


def test_a_logit_that_does_not_fit_is_reported():
    counts = CHOICES.copy()
    counts[2] = counts[2, ::-1]
    with pytest.warns(dj.ValidityWarning, match="does not fit .* on 5 degrees of freedom"):
        prepared(dj.CCP(MODEL, counts, first_stage="logit", degree=1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        exact = 1e4 * machine.shares(AVAILABLE * np.exp(np.outer(np.arange(5), [0, 0.3, -0.2])))
        prepared(dj.CCP(MODEL, exact, first_stage="logit", degree=1))


def test_the_models_own_probabilities_give_the_truth_by_distance_but_no_errors():
    own = machine.probabilities(machine.TRUTH | FIXED, machine.estimated_transitions())
    problem = dj.CCP(MODEL, CHOICES, method="distance", first_stage=own, reference="run")
    with pytest.warns(dj.ValidityWarning, match="never reads the observed choices"):
        fit = dj.estimate(problem, START, FIXED)
    assert_allclose(fit.point.free, list(machine.TRUTH.values()), rtol=1e-9)
    assert np.isnan(fit.covariance()).all()


SEPARATED = np.array([[9, 0, 0], [9, 0, 0], [0, 9, 0], [0, 0, 9], [0, 0, 9]])


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (CHOICES, {"first_stage": "logt"}, "Did you mean 'logit'"),
        (CHOICES, {"degree": 2}, "Add first_stage='logit'"),
        (CHOICES, {"first_stage": "logit", "degree": 0}, "degree must be a whole number"),
        (CHOICES, {"first_stage": "logit", "degree": 5000}, "5,001 terms"),
        (CHOICES, {"first_stage": "logit", "degree": 2, "features": np.eye(5)}, "not both"),
        (CHOICES, {"first_stage": "logit", "features": np.eye(4)}, "one row for each of the 5 states"),
        (CHOICES, {"first_stage": "logit", "features": np.full(5, np.nan)}, "must be finite"),
        (CHOICES, {"first_stage": np.ones((5, 3))}, "rows sum to one"),
        (CHOICES, {"first_stage": np.tile([0.5, 0.5, 0], (5, 1))}, "gives 'scrap' no probability in state 0"),
        (CHOICES * [1, 0, 1], {}, "never choose 'repair'"),
        (SEPARATED, {"first_stage": "logit", "degree": 1}, "predict some choices perfectly"),
    ],
)
def test_bad_first_stages_are_refused(counts, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.estimate(dj.CCP(MODEL, counts, **options), START, FIXED)
