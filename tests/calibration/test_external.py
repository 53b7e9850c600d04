import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.calibration import sensitivity_from_function, sensitivity_from_matrices
from tests.calibration.curved_moments import FIXED, WEIGHT, moments, reestimate, target

ESTIMATES = {name: reestimate()[name] for name in "ab"}


def differenced(function=moments, weight=WEIGHT, **options):
    return sensitivity_from_function(function, weight, **({"params": ESTIMATES, "fixed": FIXED} | options))


def test_the_option_value_of_migration(public_data):
    files = [public_data / "oswald" / f"thomas_{name}.txt" for name in "GDWAB"]
    fixed = {"calibrated": [1.43, 0.96, 0.96, 0.118, 0.06, 0.2, 0.04, 0.055]}
    found = sensitivity_from_matrices(
        *files, params={"theta": np.ones(19)}, fixed=fixed, targets={"value": 19.2}
    )
    expected = [1.349427, -0.126918, -0.524463, -0.026112, 0.005189, -0.053342, -0.001914, 0.001552]
    np.testing.assert_allclose(found.elasticity["value"]["calibrated"], expected, atol=5e-7)
    np.testing.assert_array_equal(found.direct["value"]["calibrated"], np.loadtxt(files[3]))


@given(st.integers(0, 10_000), st.integers(1, 3), st.integers(1, 3), st.integers(-8, 8))
def test_matrices_give_the_formula_in_any_units(seed, size, count, power):
    rng = np.random.default_rng(seed)
    G, D, root, A, B = (rng.normal(size=shape) for shape in [(5, size), (5, count), (6, 5), count, size])
    W, units = root.T @ root, 10.0 ** (power * np.linspace(-1, 1, 5))[:, None]
    names = {"params": {"theta": np.ones(size)}, "fixed": {"gamma": np.ones(count)}, "targets": {"h": 1.0}}
    found = sensitivity_from_matrices(G * units, D * units, W / units / units.T, A, B, **names)
    response = -np.linalg.solve(G.T @ W @ G, G.T @ W @ D)
    np.testing.assert_allclose(found.derivative["theta"]["gamma"], response, atol=1e-9)
    np.testing.assert_allclose(found.indirect["h"]["gamma"], B @ response, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"G": np.ones((2, 3))}, r"G .* has shape \(2, 3\), where \(any, 2\)"),
        ({"D": np.ones(4)}, r"D .* has shape \(4, 1\), where \(3, 1\)"),
        ({"W": np.eye(2)}, "there are 3 moments"),
        ({"W": -np.eye(3)}, "not positive semi-definite"),
        ({"W": [1, 0, 1]}, "do not identify 'b'"),
        ({"G": np.ones((3, 2))}, "do not identify 'a', 'b'"),
        ({"G": np.ones((1, 2)), "D": [1], "W": [1]}, "fewer moments"),
        ({"A": [1.0]}, "go together"),
        ({"fixed": {"a": 1.0}}, "both params and fixed"),
    ],
)
def test_bad_matrices_are_named(changes, message):
    good = {"G": np.eye(3, 2), "D": np.ones(3), "W": np.eye(3), "params": {"a": 1, "b": 1}, "fixed": {"c": 1}}
    with pytest.raises(dj.InputError, match=message):
        sensitivity_from_matrices(**good | changes)


@pytest.mark.filterwarnings("error")
def test_differences_agree_with_reestimation_within_their_stated_error(tmp_path):
    found = differenced(targets={"target": target}, step=0.02)
    up, down = reestimate(scale=1.5 + 1e-4), reestimate(scale=1.5 - 1e-4)
    for name in up:
        missed = abs(found.derivative[name]["scale"] - (up[name] - down[name]) / 2e-4)
        assert missed < found.error[name]["scale"] < 1e-3
    assert found.direct["target"]["scale"] == pytest.approx(3.0)
    assert found.to_frame().loc[("b", "shifts[1]"), "error"] == found.error["b"]["shifts"][1]
    assert found.evaluations == 4 * (2 + 3) + 2 + 4 * 2**2 + 8 * 2 * 3
    dj.save(found, tmp_path / "found.h5")
    assert str(dj.load(tmp_path / "found.h5")) == str(found)


@pytest.mark.parametrize("method", ["exact", "approximate"])
def test_differences_agree_with_automatic_derivatives(method):
    import jax.numpy as jnp

    fit = dj.estimate(dj.GMM(lambda p: moments(p, jnp), WEIGHT), {"a": 0.5, "b": 1.0}, FIXED)
    expected = dj.sensitivity(fit, {"target": target}, method=method).table("derivative")
    found = differenced(targets={"target": target}, method=method).table("derivative")
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"a": 0.9, "b": 1.2}}, "do not minimise the criterion"),
        ({"fixed": FIXED | {"unused": 1.0}}, "No moment changed with 'unused'"),
        ({"function": lambda p: moments(p).round(4), "method": "approximate"}, "Halving the steps"),
    ],
)
def test_doubtful_differences_warn(options, message):
    with pytest.warns(dj.ValidityWarning) as caught:
        found = differenced(**options)
    assert any(message in str(each.message) for each in caught)
    assert message in str(found)


def test_a_maximum_is_not_taken_for_an_estimate():
    with pytest.warns(dj.ValidityWarning) as caught:
        found = differenced(
            lambda p: [p["a"] * p["c"], p["a"] ** 2 - 2], [1, 1], params={"a": 0}, fixed={"c": 1}
        )
    assert "does not curve upwards" in str(caught[0].message)
    assert not found.valid and np.isnan(found.derivative["a"]["c"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": lambda p: moments(p) + math.sqrt(1.5 - p["scale"])}, "At scale = 1.5015: .*ValueError"),
        ({"function": lambda p: moments(p) * np.nan}, "moments must be finite"),
        ({"function": lambda p: moments(p) + np.random.default_rng().random()}, "Fix its random seed"),
        ({"function": lambda p: moments(p)[:1], "weight": [1]}, "fewer moments"),
        ({"targets": {"bad": lambda p: p["sacle"]}}, "'bad' reads the parameter 'sacle'"),
        ({"step": -1}, "one positive number"),
        ({"step": {"scale": 1e-20}}, "lost to rounding"),
    ],
)
def test_bad_functions_are_named(options, message):
    with pytest.raises(dj.InputError, match=message):
        differenced(**options)
