import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.estimation.linearisation import Layout, Point, linearise
from ddcjax.runtime.packing import Packing
from tests import plain
from tests.estimation.random_models import TRUTH, Case, Linear

CASE = Case.random(0)
FIXED = {"beta": 0.8, "gamma": 0.0}
SHRINK = dj.Counterfactual(params=lambda p: p | {"theta": 0.5 * p["theta"]})


@pytest.mark.parametrize(("structure", "actions"), [("renewal", 2), ("dense", 3)])
@settings(max_examples=6)
@given(seed=st.integers(0, 2**31), beta=st.floats(0.05, 0.98))
def test_estimates_and_derivatives_agree_with_plain_reestimation(structure, actions, seed, beta):
    case = Case.random(seed, structure, actions)

    def by_hand(beta):
        theta = case.plain_estimate(beta)
        before, after = (case.plain_solution(each, beta) for each in (theta, theta / 2))
        demand = plain.stationary(after[1], case.transitions) @ after[1][:, 1]
        return np.array([*theta, np.mean(after[0] - before[0]), demand])

    local = dj.sensitivity(case.fit(beta), {"W": SHRINK.welfare_change(), "D": SHRINK.long_run_demand(1)})
    np.testing.assert_allclose(np.hstack(list(local.value.values())), by_hand(beta), rtol=1e-7, atol=1e-9)
    slopes = np.hstack([row["beta"] for row in local.derivative.values()])
    np.testing.assert_allclose(slopes, plain.derivative(by_hand, beta, 5e-4), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("estimated", [("theta",), ("theta", "beta")])
@pytest.mark.parametrize("moving", [False, True])
def test_the_closed_form_hessian_equals_the_general_one(estimated, moving):
    case = Case.random(1, "band", actions=2 + moving)
    unavailable = np.zeros(case.counts.shape, bool)
    unavailable[3, 0] = True

    def utility(p):
        return jnp.where(unavailable, -jnp.inf, jnp.tanh(Linear(case.features)(p)))

    def transitions(p):
        share = jax.nn.sigmoid(p["theta"][0] * p["gamma"])
        return share * case.transitions + (1 - share) * case.transitions[::-1]

    model = dj.Model(
        utility,
        transitions if moving else case.transitions,
        ("a", "b", "c")[: 2 + moving],
        terminal=["b"] * moving,
        n_states=16,
    )
    problem, params = dj.NFXP(model, case.counts * ~unavailable), {"theta": TRUTH, "beta": 0.8, "gamma": 0.3}
    free, fixed = (
        Packing.of({k: v for k, v in params.items() if (k in estimated) == side}) for side in (True, False)
    )
    layout = Layout(free, fixed, sensitive=True)
    point = Point(free.pack(params), fixed.pack(params), np.linspace(0, 1, 16))
    both = jax.jit(lambda at: (problem.linearise(layout, at), linearise(problem, layout, at)))
    for closed, general in zip(*both(point), strict=True):
        np.testing.assert_allclose(closed, general, rtol=1e-9, atol=1e-9)


def test_every_kind_of_error_matches_its_textbook_formula():
    panel = dj.simulate(CASE.model(), {"theta": TRUTH, **FIXED}, units=40, periods=30, seed=1)
    fit = CASE.fit(data=panel)
    theta = fit.params["theta"]

    def scores(at):
        return plain.scores(CASE.features[..., :2], CASE.transitions, 0.8, at)[1][panel.state, panel.choice]

    hessian = -np.array(
        [plain.derivative(lambda t, e=e: scores(theta + t * e).sum(0), 0.0, 1e-3) for e in np.eye(2)]
    )
    rows, inverse = scores(theta), np.linalg.inv(hessian)
    units = np.array([rows[panel.unit == unit].sum(axis=0) for unit in range(40)])
    expected = {
        "hessian": inverse,
        "opg": np.linalg.inv(rows.T @ rows),
        "sandwich": inverse @ rows.T @ rows @ inverse,
        "cluster": 40 / 39 * inverse @ units.T @ units @ inverse,
    }
    for kind, covariance in expected.items():
        np.testing.assert_allclose(fit.covariance(kind), covariance, rtol=1e-6, err_msg=kind)


@pytest.mark.parametrize("scales", [(1e-7, 1e7), (1e6, 1e6), (1e-9, 1.0)])
def test_the_units_of_the_parameters_do_not_matter(scales):
    fit = CASE._replace(features=CASE.features * [*scales, 1]).fit()
    np.testing.assert_allclose(fit.params["theta"] * scales, CASE.plain_estimate(), rtol=1e-7)


def test_a_parameter_that_is_not_identified_is_named():
    features = CASE.features.copy()
    features[..., 1] = 1
    with pytest.raises(dj.ConvergenceError, match=r"Not identified: theta\[1\] \(at [^,]*\)\."):
        CASE._replace(features=features).fit()
    features[..., 1] = 2 * features[..., 0]
    with pytest.raises(dj.ConvergenceError, match=r"Not identified: theta\[0\].*theta\[1\]"):
        CASE._replace(features=features).fit()


def test_an_estimate_at_infinity_is_not_called_converged():
    features, counts = CASE.features.copy(), CASE.counts * [1, 0]
    features[..., 1] = [0, 1]
    with pytest.raises(dj.ConvergenceError, match=r"theta\[1\]"):
        CASE._replace(features=features, counts=counts).fit()


def test_a_failure_can_warn_instead_and_is_then_refused_by_analyses():
    problem = dj.NFXP(CASE.model(), CASE.counts)
    with pytest.warns(dj.ConvergenceWarning, match="No convergence in 2 steps"):
        fit = dj.estimate(problem, {"theta": np.full(2, 30.0)}, FIXED, max_steps=2, throw=False)
    assert not fit.converged and "NOT CONVERGED" in str(fit)
    with pytest.raises(dj.InputError, match="did not converge"):
        dj.sensitivity(fit)


def test_estimate_works_under_jit_vmap_and_grad():
    def first(beta):
        return CASE.fit(beta).params["theta"][0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(first)))(jnp.array([0.5, 1.5]))
    assert values[0] == pytest.approx(CASE.plain_estimate(0.5)[0], rel=1e-8)
    assert slopes[0] == pytest.approx(plain.derivative(CASE.plain_estimate, 0.5, 1e-3)[0], rel=1e-5)
    assert np.isnan(values[1])


def estimate_with(utility=None, transitions=CASE.transitions, data=CASE.counts, start=None, fixed=FIXED):
    model = dj.Model(utility or Linear(CASE.features), transitions, ("keep", "replace"))
    return dj.estimate(dj.NFXP(model, data), start or {"theta": np.zeros(2)}, fixed)


def shifted_by(change):
    return lambda p: Linear(CASE.features)(p) + np.where(np.arange(32).reshape(16, 2) == 7, change, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": {"beta": 1.0, "gamma": 0}}, r"beta.*\[0, 1\)"),
        ({"fixed": {"beta": -0.1, "gamma": 0}}, r"beta.*\[0, 1\)"),
        ({"fixed": {"betta": 0.5, "gamma": 0}}, "'beta'.*betta"),
        ({"fixed": {"beta": 0.5, "gama": 0}}, "'gamma'.*'gama'"),
        ({"fixed": {"beta": np.nan, "gamma": 0}}, "finite"),
        ({"fixed": {"theta": 1, **FIXED}}, "both start and fixed"),
        ({"transitions": 0.9 * CASE.transitions}, "sum"),
        ({"transitions": CASE.transitions[0]}, r"\(actions, states, states\)"),
        ({"transitions": CASE.transitions[:, :, :15]}, "square"),
        ({"utility": lambda p: Linear(CASE.features)(p).T}, r"\(16, 2\).*\(2, 16\)"),
        ({"utility": shifted_by(np.nan)}, "(?i)nan"),
        ({"utility": shifted_by(-np.inf)}, "'replace' in state 3.*not available"),
        ({"data": CASE.counts[:15]}, r"\(16, 2\)"),
        ({"data": dj.Panel(unit=[0, 0], period=[0, 1], state=[0, 16], choice=[0, 1])}, "16"),
        ({"data": "panel.csv"}, "read_panel"),
    ],
)
def test_bad_input_is_refused_before_the_search_compiles(arguments, message, monkeypatch):
    monkeypatch.setattr("ddcjax.estimation.fitting.run_search", None)
    with pytest.raises(dj.InputError, match=message):
        estimate_with(**arguments)
