"""A user's likelihood, against a Poisson regression's closed forms and against NFXP."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from ddcjax.estimation import one_step

RANDOM, FIRMS = np.random.default_rng(1), 120
FIRM = np.repeat(np.arange(FIRMS), 4)
FRAME = pd.DataFrame({"firm": [f"f{i:03}" for i in FIRM], "x": RANDOM.normal(size=len(FIRM))})
FRAME["town"] = RANDOM.choice(["north", "east"], len(FIRM))
X = np.column_stack([np.ones(len(FIRM)), FRAME.x, FRAME.town == "north"])
FRAME["y"] = RANDOM.poisson(np.exp(X @ [0.3, 0.5, 0.1] + 0.4 * RANDOM.normal(size=FIRMS)[FIRM]))


def poisson(p, row):
    index = p["b"][0] + p["b"][1] * row["x"] + p["north"] * (row["town"] == "north")
    return row["y"] * index - jnp.exp(index)


def derivatives(b, weights=1.0):
    """Each row's score, and the information."""
    mean = np.exp(X @ b)
    return X * (weights * (FRAME.y.to_numpy() - mean))[:, None], (X.T * (weights * mean)) @ X


def maximum(weights=1.0):
    b = np.zeros(3)
    for _ in range(30):
        scores, information = derivatives(b, weights)
        b = b + np.linalg.solve(information, scores.sum(axis=0))
    return b


def covariances(b, weights=1.0):
    scores, information = derivatives(b, weights)
    inverse, sums = np.linalg.inv(information), scores.reshape(FIRMS, 4, 3).sum(axis=1)
    return {
        "hessian": inverse,
        "opg": np.linalg.inv(scores.T @ scores),
        "sandwich": inverse @ scores.T @ scores @ inverse,
        "cluster": inverse @ sums.T @ sums @ inverse * FIRMS / (FIRMS - 1),
    }


START = {"b": [0.0, 0.0], "north": 0.0}


@pytest.fixture(scope="module")
def fit():
    return dj.estimate(dj.Likelihood(poisson, FRAME.sample(frac=1, random_state=0), unit="firm"), START)


@pytest.fixture(scope="module")
def restricted(fit):
    return dj.estimate(fit.problem, {"b": [0.0, 0.0]}, {"north": 0.0})


def test_every_kind_of_error_has_its_closed_form(fit, tmp_path):
    np.testing.assert_allclose([*fit.params["b"], fit.params["north"]], maximum(), rtol=1e-9)
    dj.save(fit, tmp_path / "fit.h5")
    loaded = dj.load(tmp_path / "fit.h5")
    assert loaded.error_kinds() == tuple(covariances(maximum())) and "480 rows of 120 units" in str(loaded)
    for kind, expected in covariances(maximum()).items():
        np.testing.assert_allclose(loaded.covariance(kind), expected, rtol=1e-7)


def test_sampling_weights_give_robust_errors():
    weights = 1 + FIRM % 3 / 2
    fit = dj.estimate(dj.Likelihood(poisson, FRAME.assign(w=weights), weight="w"), START)
    assert fit.error_kinds() == ("sandwich", "hessian", "opg")
    np.testing.assert_allclose(
        fit.covariance(), covariances(maximum(weights), weights)["sandwich"], rtol=1e-7
    )


def test_the_bootstrap_resamples_units(fit):
    spread = np.std(dj.bootstrap(fit, replicates=2000).value["b"][:, 0])
    assert spread == pytest.approx(fit.standard_errors("cluster")["b"][0], rel=0.05)
    assert spread != pytest.approx(fit.standard_errors("hessian")["b"][0], rel=0.1)


def test_profiles_and_ratios_agree_with_re_estimation(fit, restricted):
    ratio = 2 * (restricted.criterion - fit.criterion)
    assert dj.inference.likelihood_ratio_test(fit, restricted).statistic == pytest.approx(ratio)
    variances = [covariances(maximum())[kind][2, 2] for kind in ("hessian", "cluster")]
    clustered = dj.inference.likelihood_ratio_test(fit, restricted, errors="cluster")
    assert clustered.statistic == pytest.approx(ratio * variances[0] / variances[1], rel=1e-6)
    for end in dj.profile_likelihood(fit, "north").pieces[0]:
        held = dj.estimate(fit.problem, {"b": [0.0, 0.0]}, {"north": end})
        assert 2 * (held.criterion - fit.criterion) == pytest.approx(3.841459, rel=1e-3)
    other = dj.estimate(
        dj.Likelihood(poisson, FRAME.assign(y=FRAME.y // 2), unit="firm"), {"b": [0, 0]}, {"north": 0}
    )
    with pytest.warns(dj.ValidityWarning, match="differs between the two fits"):
        dj.inference.likelihood_ratio_test(fit, other)


@pytest.mark.parametrize("kind", ["hessian", "opg", "sandwich", "cluster"])
def test_one_step_and_the_score_test_have_their_closed_forms(restricted, kind):
    b = np.append(restricted.params["b"], 0.0)
    score, expected = derivatives(b)[0].sum(axis=0), covariances(b)
    step = expected["opg" if kind == "opg" else "hessian"] @ score
    found = one_step(restricted, "north", errors=kind)
    np.testing.assert_allclose([*found.params["b"], found.params["north"]], b + step, rtol=1e-7)
    assert found.standard_error["north"] == pytest.approx(expected[kind][2, 2] ** 0.5, rel=1e-7)
    assert found.test.statistic == pytest.approx(step[2] ** 2 / expected[kind][2, 2], rel=1e-7)


def test_one_step_refuses_what_it_cannot_answer(restricted):
    unread = dj.estimate(restricted.problem, {"b": [0.0, 0.0]}, {"north": 0.0, "spare": 1.0})
    with pytest.raises(dj.InputError, match="not identified at these values of spare"):
        one_step(unread, "spare")
    with pytest.raises(dj.InputError, match="Write a log-likelihood as a Likelihood"):
        one_step(dj.estimate(dj.Problem(lambda p: (p["a"] - p["c"]) ** 2), {"a": 0.0}, {"c": 1.0}), "c")


MOVES, FEATURE = RANDOM.dirichlet(np.ones(4), (2, 4)), RANDOM.normal(size=(2, 4))


def values(p, v):
    return p["a"] * FEATURE + p["beta"] * MOVES @ v


def choice(p, v, row):
    return jax.nn.log_softmax(values(p, v), axis=0)[(row["choice"] == "1") * 1, row["state"]]


def dynamic(data):
    return dj.Likelihood(
        choice, data, fixed_point=lambda p, v: jax.nn.logsumexp(values(p, v), axis=0), initial=np.zeros(4)
    )


@pytest.mark.slow
def test_with_a_fixed_point_it_is_nfxp():
    model = dj.Model(lambda p: p["a"] * FEATURE.T, MOVES)
    panel = dj.simulate(model, {"a": 1.0, "beta": 0.8}, units=60, periods=10)
    ours, theirs = (
        dj.estimate(each, {"a": 0.0}, {"beta": 0.8}) for each in (dynamic(panel), dj.NFXP(model, panel))
    )
    for kind in theirs.error_kinds():
        np.testing.assert_allclose(ours.covariance(kind), theirs.covariance(kind), rtol=1e-7)
    steps = [one_step(each, "beta", errors="cluster") for each in (ours, theirs)]
    np.testing.assert_allclose(*(each.to_frame() for each in steps), rtol=1e-6)
    with pytest.warns(dj.ValidityWarning, match="reads past the end of an array"):
        dynamic({"choice": ["0", "1"], "state": [1, 4]}).check(ours.all_params)


@pytest.mark.parametrize(
    ("function", "data", "options", "message"),
    [
        (poisson, FRAME.assign(x=FRAME.x.mask(FIRM == 2)), {}, "row 8 is nan .4 rows in all.*x = nan"),
        (poisson, FRAME.rename(columns={"x": "xx"}), {}, "Unknown column 'x'"),
        (poisson, FRAME.assign(x=pd.Timestamp("2020-01-01")), {}, "'x' holds dates"),
        (poisson, FRAME, {"unit": "frim"}, "Did you mean 'firm'"),
        (poisson, {"x": [1, 2], "y": [1]}, {}, "one entry for each row"),
        (poisson, FRAME, {"fixed_point": lambda p, v: v, "initial": 0.0}, r"must take \(p, v, row\)"),
        (lambda p, row: p["b"], FRAME, {}, "one number for one row"),
        (lambda p, row: p["c"], FRAME, {}, "parameter 'c'"),
    ],
)
def test_bad_input_is_named(function, data, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.estimate(dj.Likelihood(function, data, **options), START)
