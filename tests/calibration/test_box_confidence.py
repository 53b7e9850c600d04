"""Intervals for a range and for a crossing, where the estimate and its error have closed forms."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import ddcjax as dj

UNIT, Z = {"x": (0, 1)}, norm.ppf(0.975)


def criterion(p):
    hole = jnp.where((p["x"] > p["hole"][0]) & (p["x"] < p["hole"][1]), jnp.nan, 1)
    mean = jnp.polyval(p["mean"], p["x"]) + p["tilt"] * p["y"]
    return hole * ((p["theta"] - mean) / jnp.polyval(p["error"], p["x"])) ** 2 / 2


def fitted(mean, error, tilt=0.0, hole=(2.0, 3.0), bounds=None):
    """theta is estimated as a quadratic in x, with a standard error that is linear in x."""
    fixed = {"x": 0.0, "y": 0.0, "mean": mean, "error": error, "tilt": tilt, "hole": hole}
    return dj.estimate(dj.Problem(criterion), {"theta": 0.0}, fixed, bounds=bounds)


def test_the_interval_of_a_range_is_the_envelope_of_the_band():
    mean, error, x = [-4.0, 4.0, 0.0], [0.3, 0.05], np.linspace(0, 1, 100_001)
    box = dj.interval_bounds(fitted(mean, error), UNIT)
    for level in (0.95, 0.8):
        margin = norm.ppf((1 + level) / 2) * np.polyval(error, x)
        expected = (np.polyval(mean, x) - margin).min(), (np.polyval(mean, x) + margin).max()
        assert box.interval("theta", level=level) == pytest.approx(expected, abs=2e-4)
    # The minima at x = 0 and x = 1 tie, and the second is far less certain.
    assert box.interval("theta")[0] == pytest.approx(-Z * 0.35)


@settings(max_examples=10)
@given(st.floats(0.3, 0.7), st.sampled_from([-2.0, 1.0, 30.0]), st.floats(0, 0.1), st.floats(1e-4, 0.05))
def test_a_crossing_has_fiellers_interval(root, slope, growth, least):
    found = dj.breakdown(
        fitted([0.0, slope, 1 - slope * root], [growth, least]), UNIT, "theta", threshold=1.0
    )
    ends = [(abs(slope) * root + sign * Z * least) / (abs(slope) - sign * Z * growth) for sign in (-1, 1)]
    assert np.ravel(found.interval(level=0.95)) == pytest.approx(
        [ends[0], ends[1] if ends[1] < 1 else np.inf], abs=1e-9
    )


def test_two_crossings_share_an_interval_once_the_peak_between_them_is_in_doubt():
    def roots(height):
        return np.sort(np.roots([-4, 4, -height]))

    lower, upper = dj.breakdown(fitted([-4.0, 4.0, 0.0], [0.0, 0.05]), UNIT, "theta", 0.75).interval()
    outer, inner = roots(0.75 - Z * 0.05), roots(0.75 + Z * 0.05)
    assert [*lower, *upper] == pytest.approx([outer[0], inner[1], inner[0], outer[1]], abs=1e-5)
    lower, upper = dj.breakdown(fitted([-4.0, 4.0, 0.0], [0.0, 0.2]), UNIT, "theta", 0.75).interval()
    assert [*lower, *upper] == pytest.approx(np.repeat(roots(0.75 - Z * 0.2), 2), abs=1e-5)
    lower, upper = dj.breakdown(fitted([-4.0, 4.0, 0.0], [0.0, 0.5]), UNIT, "theta", 0.75).interval()
    assert (lower == -np.inf).all() and (upper == np.inf).all()
    assert dj.breakdown(fitted([-4.0, 4.0, 0.0], [0.0, 0.5]), UNIT, "theta", 2.0).interval()[0].shape == (0,)


def test_on_a_plane_one_parameter_moves_and_the_other_is_held():
    fit = fitted([0.0, 1.0, 0.0], [0.0, 0.01], tilt=4.0)
    found = dj.breakdown(fit, UNIT | {"y": (-1, 1)}, "theta", threshold=0.5, points=81)
    x, y = found.frontier.T
    assert np.array(found.interval(along="y")) == pytest.approx(y + np.array([[-1], [1]]) * Z * 0.01 / 4)
    lower, upper = found.interval()
    assert lower == pytest.approx(np.where(x > Z * 0.01, x - Z * 0.01, -np.inf))
    assert upper == pytest.approx(np.where(x < 1 - Z * 0.01, x + Z * 0.01, np.inf))
    with pytest.raises(dj.InputError, match="Unknown parameter of the box 'z'"):
        found.interval(along="z")


def test_nothing_is_rejected_where_points_failed():
    fit = fitted([0.0, 1.0, 0.0], [0.0, 0.05], hole=(0.55, 0.8))
    with pytest.warns(dj.ConvergenceWarning):
        found, box = (
            dj.breakdown(fit, UNIT, "theta", 0.5, points=17),
            dj.interval_bounds(fit, UNIT, points=17),
        )
    assert np.ravel(found.interval()) == pytest.approx([0.5 - Z * 0.05, 0.8], abs=1e-5)
    with pytest.warns(dj.ValidityWarning, match="may be wider"):
        box.interval("theta")


def test_an_extreme_on_a_bound_has_no_interval():
    fit = fitted([0.0, 1.0, 0.0], [0.0, 0.05], bounds={"theta": (None, 0.8)})
    with pytest.warns(dj.ValidityWarning, match="bound is active"):
        box = dj.interval_bounds(fit, UNIT, points=17)
    with pytest.warns(dj.ValidityWarning, match="no standard error at"):
        lower, upper = box.interval("theta")
    assert lower == pytest.approx(-Z * 0.05) and np.isnan(upper)


def test_stored_results_keep_their_intervals(tmp_path):
    fit = fitted([0.0, 1.0, 0.0], [0.1, 0.05])
    box, found = dj.interval_bounds(fit, UNIT), dj.breakdown(fit, UNIT, "theta", 0.5)
    dj.save({"box": box, "found": found}, tmp_path / "both.h5")
    loaded = dj.load(tmp_path / "both.h5")
    assert loaded["box"].interval("theta") == box.interval("theta")
    np.testing.assert_array_equal(loaded["found"].interval(), found.interval())
    for call in (lambda: box.interval("theta", level=95), lambda: found.interval(95)):
        with pytest.raises(dj.InputError, match="level must be"):
            call()

    old = dj.load(Path(__file__).parents[1] / "runtime" / "format_1" / "results.h5")
    box = old["interval_bounds"]
    assert box.interval("RC")[1] == pytest.approx(box.upper["RC"] + Z * box.upper_error["RC"])
    with pytest.raises(dj.InputError, match="Call breakdown again"):
        old["breakdown"].interval()
