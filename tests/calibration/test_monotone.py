import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import root
from scipy.special import expit, softmax

import ddcjax as dj
from ddcjax.calibration import monotonicity_from_probabilities
from ddcjax.calibration.monotonicity.signs import Series
from ddcjax.models import bus
from tests import plain

STATES, BOX = 6, {"beta": (0.0, 0.99)}
X = np.arange(STATES) / STATES
ZEROS = np.zeros((STATES, 3))


def draw(seed, power=4):
    rng = np.random.default_rng(seed)
    matrices = rng.random((3, STATES, STATES)) ** power
    return matrices / matrices.sum(axis=2, keepdims=True), softmax(rng.normal(size=(STATES, 3)), axis=1)


def analysed(matrices, probabilities, utility=lambda p: ZEROS, terminal=(), box=BOX, **options):
    model = dj.Model(utility, matrices, ("a", "b", "c"), terminal=terminal, detect_structure=False)
    return monotonicity_from_probabilities(model, probabilities, box, **options)


def recovered(matrices, probabilities, beta, normalisation=0.0):
    """Equation (17) of Lau (2024). With a complex beta, the imaginary part gives the derivative."""
    identity = np.eye(len(probabilities))
    value = np.linalg.solve(identity - beta * matrices[-1], normalisation - np.log(probabilities[:, -1]))
    return ((identity - beta * matrices) @ value).T + np.log(probabilities)


def slopes(matrices, probabilities, betas):
    return np.array([recovered(matrices, probabilities, beta + 1e-30j).imag / 1e-30 for beta in betas])


def words(slopes):
    rises, falls = (slopes > 1e-9).any(axis=0), (slopes < -1e-9).any(axis=0)
    return np.array(["constant", "increasing", "decreasing", "neither"])[rises + 2 * falls]


@given(st.integers(0, 10_000))
def test_verdicts_agree_with_a_dense_grid(seed):
    matrices, probabilities = draw(seed)
    found = analysed(matrices, probabilities)
    expected = words(slopes(matrices, probabilities, np.linspace(0, 0.99, 500)))
    np.testing.assert_array_equal(found.verdict["utility"], expected)
    np.testing.assert_allclose(
        found.derivative["utility"]["beta"], slopes(matrices, probabilities, found.grid["beta"]), atol=1e-9
    )
    assert found.proved["utility"].mean() > 0.8
    assert (found.dependence == [-1, -1, 0]).all() and not any(found.conditions.values())


def test_the_recovered_utility_gives_back_the_probabilities_at_every_beta():
    matrices, probabilities = draw(1)
    found = analysed(matrices, probabilities, lambda p: ZEROS + X[:, None])
    for index in (0, 64, -1):
        utility = found.value["utility"][index]
        np.testing.assert_array_equal(utility[:, 2].round(12), X.round(12))
        np.testing.assert_allclose(
            plain.solve(utility, matrices, found.grid["beta"][index])[1], probabilities
        )


@given(st.lists(st.integers(-20, 120), min_size=3, max_size=3), st.integers(0, 2))
def test_no_false_proof_for_a_polynomial(roots, zeros):
    roots = np.array(roots) / 100 + 0.003
    terms = np.concatenate([np.zeros(zeros), np.poly(roots)[::-1], np.zeros(2)])
    series = Series((terms / np.arange(1, len(terms) + 1))[:, None], *np.zeros((3, 1)))
    least = np.polyval(terms[::-1], np.linspace(0, 0.9, 9001)).min()
    proved = series.cannot_be_negative(1, 0, 0.9)[0]
    assert not (proved and least < 0)
    assert proved or not (roots < -0.05).all()


def test_a_tail_that_could_overturn_the_sign_stops_the_proof():
    """1 - Σ_{k>0} (k + 1) βᵏ = 2 - (1 - β)⁻², which is zero at 0.2929."""
    series = Series(np.ones((1, 1)), np.zeros(1), np.ones(1), np.zeros(1))
    assert series.cannot_be_negative(1, 0, 0.292)[0] and not series.cannot_be_negative(1, 0, 0.294)[0]


def test_a_chain_that_never_mixes_is_only_seen_on_a_grid():
    matrices, probabilities = draw(2)
    matrices[2] = np.eye(STATES)
    near_one, short = (analysed(matrices, probabilities, box={"beta": (0, end)}) for end in (0.9999, 0.9))
    expected = words(slopes(matrices, probabilities, [0.5]))
    np.testing.assert_array_equal(near_one.verdict["utility"], expected)
    assert not near_one.proved["utility"][:, :2].any() and "seen on a grid" in str(near_one)
    assert short.proved["utility"].all()


def test_two_period_dependence_can_turn():
    """The reference action moves 5 and 4 to 1, and the rest to 0. So the slope is c + 2 β d."""
    matrices, probabilities = draw(3)
    matrices[2], matrices[0] = np.eye(STATES)[[0, 0, 0, 0, 1, 1]], np.eye(STATES)[[4] * STATES]
    probabilities[:, 2] = np.exp(-np.array([2.0, 3, 1, 1, 1, 1]))
    probabilities[:, :2] = (1 - probabilities[:, 2:]) / 2
    found, early = (analysed(matrices, probabilities, box={"beta": (0, end)}) for end in (0.99, 0.49))
    np.testing.assert_allclose(
        found.derivative["utility"]["beta"][:, 0, 0], 1 - 2 * found.grid["beta"], atol=1e-12
    )
    assert (found.verdict["utility"][0, 0], early.verdict["utility"][0, 0]) == ("neither", "increasing")
    assert found.proved["utility"].all() and early.proved["utility"].all()
    assert (found.dependence[:, 0] == 2).all()
    assert found.conditions["finite dependence"] and not found.conditions["one-period dependence"]


@pytest.mark.parametrize(
    ("order", "state", "verdict"), [(1, "best", "increasing"), (-1, "worst", "decreasing")]
)
def test_corollary_4_6(order, state, verdict):
    matrices, probabilities = draw(4)
    matrices[2], probabilities = np.eye(STATES)[0], probabilities[np.argsort(order * probabilities[:, 2])]
    found = analysed(matrices, probabilities)
    assert [name for name, holds in found.conditions.items() if holds][-1] == f"renewal to the {state} state"
    assert (found.verdict["utility"][:, :2] == verdict).all() and found.proved["utility"].all()
    assert found.renewal == ("c",)
    assert "reference='c' gives one-period" in str(analysed(matrices, probabilities, reference="a"))


@pytest.mark.parametrize("terminal", [0, 2])
def test_terminal_actions(terminal):
    matrices, probabilities = draw(5)
    found = analysed(matrices, probabilities, terminal=terminal)
    matrices[terminal] = 0
    expected = slopes(matrices, probabilities, found.grid["beta"])
    np.testing.assert_allclose(found.derivative["utility"]["beta"], expected, rtol=1e-9, atol=1e-10)
    np.testing.assert_array_equal(found.verdict["utility"], words(expected))
    assert (
        found.conditions["terminal reference"] == found.conditions["one-period dependence"] == (terminal == 2)
    )


def test_equal_transitions_give_a_constant_and_an_unavailable_action_no_verdict():
    matrices, probabilities = draw(6)
    matrices[0], absent = matrices[2], np.zeros((STATES, 3), bool)
    absent[3, 1] = True
    probabilities = np.where(absent, 0, probabilities)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    found = analysed(matrices, probabilities, lambda p: np.where(absent, -np.inf, 0))
    assert (found.verdict["utility"][:, 0] == "constant").all() and found.proved["utility"][:, 0].all()
    np.testing.assert_array_equal(found.verdict["utility"] == "unavailable", absent)


def linear(p):
    return jnp.stack([p["level"] + p["slope"] * X, p["slope"] * X**2, p["share"] * p["slope"] * X], axis=1)


@pytest.mark.parametrize("share", [0.0, 0.7])
def test_linear_parameters_are_those_of_weighted_least_squares(share):
    """With `share`, the reference's utility holds a parameter, so the regressors move with beta too."""
    (matrices, probabilities), half = draw(7), np.random.default_rng(0).normal(size=(15, 12))
    weight, params = half.T @ half, {"level": 0.3, "slope": -1.0}
    found = analysed(matrices, probabilities, linear, params=params, fixed={"share": share}, weight=weight)

    def estimate(beta):
        def gaps(level, slope):
            utility = np.asarray(linear({"level": level, "slope": slope, "share": share}))
            return (utility - recovered(matrices, probabilities, beta, utility[:, 2]))[:, :2].T.ravel()

        design = np.column_stack([gaps(1, 0), gaps(0, 1)]) - gaps(0, 0)[:, None]
        return -np.linalg.solve(design.T @ weight @ design, design.T @ weight @ gaps(0, 0))

    expected = np.array([estimate(beta + 1e-30j) for beta in found.grid["beta"][::16]])
    for name, column in zip(params, expected.T, strict=True):
        np.testing.assert_allclose(found.value[name][::16], column.real, atol=1e-9)
        np.testing.assert_allclose(found.derivative[name]["beta"][::16], column.imag / 1e-30, atol=1e-9)
        assert found.verdict[name] == words(column.imag / 1e-30)
        assert found.proved[name] == (share == 0 or found.verdict[name] == "neither")


@pytest.mark.parametrize(
    ("utility", "reason"),
    [
        (lambda p: jnp.exp(p["x"]) * np.eye(STATES, 3), "not linear"),
        (lambda p: p["x"] + ZEROS, "do not identify"),
        (lambda p: p["x"] * p["beta"] * np.eye(1, 3) + ZEROS, "depends on beta"),
    ],
)
def test_parameters_outside_the_theory_get_no_verdict(utility, reason):
    found = analysed(*draw(8), utility, params={"x": 1.0})
    assert list(found.verdict) == ["utility"] and reason in str(found)


def test_a_minimum_distance_fit_gives_its_own_probabilities_weight_and_reference():
    matrices, probabilities = draw(9)
    model, fixed = dj.Model(linear, matrices, ("a", "b", "c"), detect_structure=False), {"share": 0.7}
    counts = np.round(probabilities * 100 * (1 + np.arange(STATES)[:, None]))
    problem = dj.CCP(model, counts, method="distance", weight="precision", reference="b")
    fits = [
        dj.estimate(problem, {"level": 0.0, "slope": 0.0}, fixed | {"beta": beta}) for beta in BOX["beta"]
    ]
    found = dj.monotonicity(fits[0], BOX)
    for name in fits[0].params:
        np.testing.assert_allclose(found.value[name][[0, -1]], [fit.params[name] for fit in fits], rtol=1e-8)
    with pytest.raises(dj.InputError, match="reference action is 'b'"):
        dj.monotonicity(fits[0], reference="a")


def test_the_bus_model(tmp_path):
    choices, increments = bus.counts()
    terms, (keep, replace) = np.vander(np.linspace(-1, 1, 90), 3), choices.total.T
    logit = root(lambda b: (replace - (keep + replace) * expit(terms @ b)) @ terms, [0, 2, -4], tol=1e-13).x
    probabilities = expit(np.outer(terms @ logit, [-1, 1]))
    found = monotonicity_from_probabilities(bus.model(increments), probabilities, params=bus.start())
    np.testing.assert_allclose(found.value["RC"][[0, -1]], [8.280851, 9.950648], atol=1e-6)
    np.testing.assert_allclose(found.value["MC"][[0, -1]], [72.272944, 2.147925], atol=1e-6)
    assert (found.verdict["RC"], found.verdict["MC"]) == ("increasing", "decreasing")
    assert (found.verdict["utility"][:, 0] == "increasing").all()
    assert all(np.all(each) for each in found.proved.values())
    assert found.conditions["renewal to the best state"]
    dj.save(found, tmp_path / "found.h5")
    loaded = dj.load(tmp_path / "found.h5")
    assert str(loaded) == str(found) and "0-89" in str(found) and len(loaded.plot().axes) == 3


def test_a_finite_horizon_is_refused():
    model = dj.FiniteHorizon(lambda p: np.zeros((2, STATES, 3)), draw(0)[0], ("a", "b", "c"), horizon=2)
    with pytest.raises(dj.InputError, match="no last period"):
        monotonicity_from_probabilities(model, np.full((2 * STATES, 3), 1 / 3))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"box": {"x": (0, 1)}}, "beta alone"),
        ({"box": {"beta": (0.9, 0.5)}}, "lower below upper"),
        ({"box": {"beta": (0, 1)}}, "beta"),
        ({"points": 1}, "at least 3"),
        ({"reference": "d"}, "Unknown action"),
        ({"weight": np.eye(3)}, "12 x 12"),
        ({"probabilities": np.ones((STATES, 3))}, "sum to one"),
        ({"probabilities": np.eye(3)[[0] * STATES]}, "'b' has probability 0 in state 0"),
        ({"utility": lambda p: np.where(np.eye(STATES, 3), -np.inf, 0)}, "not available in state 2"),
        ({"utility": lambda p: ZEROS + p["beta"]}, "depend on beta"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(dj.InputError, match=message):
        analysed(**dict(zip(("matrices", "probabilities"), draw(0), strict=True)) | changes)
