import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.models.life_cycle import CALIBRATION, LifeCycle
from ddcjax.models.life_cycle.model import _log_consumption, complete
from ddcjax.models.life_cycle.rule import Rule
from ddcjax.models.life_cycle.solution import _log, asset_grid
from tests.models.life_cycle import plain_life_cycle as plain

PUBLISHED = {**CALIBRATION, "beta": 0.944, "risk_aversion": 1.86}
RISKY = PUBLISHED | {"permanent_sd": 0.1456, "transitory_sd": 0.21, "zero_income": 0.02, "beta": 0.96}
NO_RISK = {"permanent_sd": 0.0, "transitory_sd": 0.0, "zero_income": 0.0}
MODEL = LifeCycle()


@pytest.mark.parametrize("p", [PUBLISHED, RISKY, PUBLISHED | {"zero_income": 0.0, "risk_aversion": 0.514}])
def test_means_agree_with_a_plain_simulation(p):
    (consumption, noise), (wealth, wealth_noise) = plain.simulate(p, 50_000)
    assert np.all(np.abs(MODEL.log_consumption(p) - consumption) < 4 * noise)
    assert np.all(np.abs(MODEL.wealth(p)["total"] - wealth) < 4 * wealth_noise)


def test_life_cycle_wealth_is_that_of_an_economy_without_risk():
    alike = PUBLISHED | {"initial_wealth_sd": 0.0}
    expected = plain.simulate(alike | NO_RISK, 1, limit=-5.0)[1, 0]
    wealth = MODEL.wealth(alike)
    np.testing.assert_allclose(wealth["life_cycle"], expected, atol=1e-3)
    np.testing.assert_allclose(wealth["life_cycle"] + wealth["buffer"], wealth["total"], atol=1e-12)


def test_motive_gaps_move_with_the_interest_rate_as_in_table_4():
    higher = PUBLISHED | {"interest_rate": 0.0344 * 1.05}
    for age, sign, published in [(30, 1, -4.971), (60, -1, -2.528)]:
        gap = MODEL.motive_gap(age)
        assert np.sign(gap(PUBLISHED)) == sign
        assert 100 * (gap(higher) / gap(PUBLISHED) - 1) == pytest.approx(published, abs=0.03)


def test_the_rule_is_the_linear_one_but_for_its_corners():
    resources = np.linspace(0.05, 40, 4000)
    expected = np.array([plain.interpolate(rule, resources) for rule in plain.rules(PUBLISHED)])
    difference = np.abs(MODEL.consumption(PUBLISHED, resources) - expected)
    # A parabola as wide as the first step of the grid cuts a corner by its change of slope times step / 8.
    sharpest = max(np.abs(np.diff(np.diff(y) / np.diff(x))).max() for x, y in plain.rules(PUBLISHED))
    assert difference.max() < sharpest * asset_grid(300, 15.0)[1] / 8
    assert difference.mean() < 1e-5


ASSETS = asset_grid(40, 15.0)
_nearest = jax.jit(lambda consumption, x: Rule.through(ASSETS, consumption).nearest(x))


@given(st.integers(0, 2**31), st.floats(1e-6, 0.5))
def test_the_table_finds_the_nearest_point(seed, slope):
    rng = np.random.default_rng(seed)
    consumption, x = np.cumsum(slope * rng.random(40)), rng.uniform(-1, 50, 500)
    expected = np.abs(x[:, None] - (ASSETS + consumption)).argmin(axis=1)
    np.testing.assert_array_equal(_nearest(consumption, x), expected)


def test_the_arithmetic_logarithm_is_exact_to_rounding():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5000), np.linspace(0.5, 2, 5001), [np.inf, np.nan]])
    np.testing.assert_allclose(jax.jit(_log)(x), np.log(x), rtol=1e-15)


def test_simulated_moments_feel_the_chance_of_zero_income():
    """Raising it from 2% to 3% moves the weights alone, for the draws stay as they are."""
    simulated = LifeCycle(households=20_000, sampling_rate=0.025)
    low, high = (PUBLISHED | {"zero_income": chance} for chance in (0.02, 0.03))
    np.testing.assert_allclose(simulated.log_consumption(low), MODEL.log_consumption(low), atol=0.004)
    changes = [
        np.asarray(model.log_consumption(high) - model.log_consumption(low)) for model in (simulated, MODEL)
    ]
    # Among the old, the whole effect comes from earlier years without income.
    assert np.mean(changes[0][-15:]) == pytest.approx(np.mean(changes[1][-15:]), rel=0.1)


def test_an_impossible_value_under_a_trace_gives_nan_and_spares_the_others():
    # The batch is taken apart after the check, so that the moments need not compile again.
    both = jax.vmap(lambda sd: complete(PUBLISHED | {"initial_wealth_sd": sd}))(jnp.array([1.784, -1.0]))
    valid, impossible = (
        _log_consumption(MODEL, {name: np.asarray(pair[index]) for name, pair in both.items()})
        for index in (0, 1)
    )
    np.testing.assert_allclose(valid, MODEL.log_consumption(PUBLISHED), atol=1e-12)
    assert np.isnan(impossible).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, LifeCycle(households=1000)])
def test_moments_and_derivatives_lower_for_cuda_with_no_callback(model):
    def with_derivative(p):
        return jax.jvp(model.log_consumption, (p,), (p,))

    text = jax.export.export(jax.jit(with_derivative), platforms=["cuda"])(PUBLISHED).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LifeCycle(grid_points=3), "at least 20"),
        (lambda: LifeCycle(households=1e5), "whole number"),
        (lambda: LifeCycle(sampling_rate=0), "between 0 and 1"),
        (lambda: MODEL.motive_gap(26), "ages 27 to 65"),
        (lambda: MODEL.wealth({"beta": 0.9}), "needs a value for 'risk_aversion'"),
        (lambda: MODEL.wealth(PUBLISHED | {"interest": 0.01}), "Did you mean 'interest_rate'"),
        (lambda: MODEL.wealth(PUBLISHED | {"zero_income": 1.5}), "cannot be 1.5"),
        (lambda: MODEL.wealth(PUBLISHED | {"beta": [0.9, 0.8]}), "Give one number"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
