import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddcjax as dj
from tests.calibration.shapes import DEFAULTS, fitted, polynomial, shape

UNIT = {"x": (0, 1)}


@settings(max_examples=15)
@given(st.lists(st.integers(-20, 120), min_size=2, max_size=5))
def test_extremes_of_a_polynomial(roots):
    coefficients = np.poly(np.array(roots) / 100)
    turns = np.roots(np.polyder(coefficients)).real
    heights = np.polyval(coefficients, np.clip([0, 1, *turns], 0, 1))
    box = dj.interval_bounds(fitted(polynomial=polynomial(*coefficients)), UNIT)
    assert box.lower["theta"] == pytest.approx([heights.min(), -2 * heights.max()], abs=1e-10)
    assert box.upper["theta"] == pytest.approx([heights.max(), -2 * heights.min()], abs=1e-10)
    assert np.polyval(coefficients, box.lower_at["theta"]["x"][0]) == pytest.approx(heights.min(), abs=1e-10)
    assert box.converged["theta"].all()


def test_a_peak_narrower_than_the_survey_is_found_from_its_trace():
    box = dj.interval_bounds(fitted(bump=[3.0, 0.506, 0.5, 0.002]), UNIT)
    assert box.upper["theta"][0] == pytest.approx(3, abs=1e-9)
    assert box.upper_at["theta"]["x"][0] == pytest.approx(0.506, abs=1e-7)


def test_many_hills_in_two_dimensions():
    changes = {"wave": 1.0, "tilt": 0.1, "bowl": 0.3}
    box = dj.interval_bounds(fitted(**changes), UNIT | {"y": (0, 1)})
    x, y = np.meshgrid(*[np.linspace(0, 1, 1501)] * 2)
    dense = np.sin(9 * x) * np.cos(7 * y) + 0.1 * y
    dense += 0.3 * ((x - 0.37) ** 2 + 2 * (y - 0.58) ** 2 + 3 * (0.3 - 0.3 * x) ** 2)
    assert 0 <= box.upper["theta"][0] - dense.max() < 1e-5
    assert 0 <= dense.min() - box.lower["theta"][0] < 1e-5
    at = {name: place[0] for name, place in box.lower_at["theta"].items()}
    assert shape(DEFAULTS | changes | at) == pytest.approx(box.lower["theta"][0], abs=1e-12)
    assert box.converged["theta"].all()


def test_five_dimensions_with_extremes_inside_on_a_face_and_at_a_corner():
    fit, names = fitted(bowl=1.0), ("x", "y", "z[0]", "z[1]", "z[2]")
    box = dj.interval_bounds(fit, dict.fromkeys(names, (0, 1)), points=256)
    assert box.lower["theta"][0] == pytest.approx(0, abs=1e-12)
    assert [box.lower_at["theta"][name][0] for name in names] == pytest.approx(
        [0.37, 0.58] + [0.311] * 3, abs=1e-6
    )
    assert box.upper["theta"][0] == pytest.approx(0.37**2 + 2 * 0.58**2 + 3 * 0.8**2)
    face = dj.interval_bounds(fit, dict.fromkeys(names, (0, 1)) | {"y": (0.7, 1)}, points=256)
    assert face.lower["theta"][0] == pytest.approx(2 * 0.12**2, abs=1e-11)
    assert face.lower_at["theta"]["y"][0] == 0.7


def test_an_extreme_is_found_where_another_estimate_is_on_its_bound():
    fit = fitted({"theta": ([-9, -0.1], None)}, polynomial=polynomial(-1, 0.6, 0))
    with pytest.warns(dj.ValidityWarning, match="bound is active"):
        box = dj.interval_bounds(fit, UNIT, points=17)
    assert box.upper["theta"][0] == pytest.approx(0.09, abs=1e-10)
    assert box.lower["theta"][1] == -0.1
    assert box.converged["theta"].all()


def test_failed_points_are_counted_and_located():
    with pytest.warns(dj.ConvergenceWarning, match="did not converge"):
        box = dj.interval_bounds(fitted(polynomial=polynomial(1, 0), hole=[0.8, 2.0]), UNIT, points=17)
    assert not box.converged["theta"].any()
    assert box.upper["theta"][0] == pytest.approx(0.8, abs=1e-5)
    assert box.failed.min() == pytest.approx(0.8, abs=1e-5)
    assert "FAILED, with x from 0.8" in str(box)
    with pytest.raises(dj.ConvergenceError, match="any of 9 points"):
        dj.interval_bounds(fitted(hole=[0.8, 2.0]), {"x": (0.9, 1)}, points=9)


@pytest.mark.parametrize("box", [UNIT, pytest.param(UNIT | {"y": (0, 1)}, marks=pytest.mark.slow)])
def test_a_pole_is_not_passed_off_as_a_bound(box):
    with pytest.warns(dj.ValidityWarning, match="did not settle near x = 0.432"):
        found = dj.interval_bounds(fitted(pole=1.0), box, points=81)
    assert not found.converged["theta"].any()


def test_it_prints_plots_and_is_stored(tmp_path):
    box = dj.interval_bounds(fitted(wave=1.0), UNIT)
    dj.save(box, tmp_path / "box.h5")
    loaded = dj.load(tmp_path / "box.h5")
    assert str(loaded) == str(box)
    assert loaded.to_frame().loc["theta[0]", "upper"] == pytest.approx(-np.cos(3.5))
    assert len(loaded.plot().axes) == 2
    assert len(loaded.plot(["theta[1]"]).axes) == 1


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ((0, 1), "must be a dict"),
        ({}, "must be a dict"),
        ({"x": (1, 0)}, "lower below upper"),
        ({"x": [0, 0.5, 1]}, "use sweep"),
        ({"x": (0, np.inf)}, "finite"),
        ({"X": (0, 1)}, "Did you mean 'x'"),
        ({"z": (0, 1)}, r"'z\[0\]'"),
        ({"theta": (0, 1)}, "is estimated"),
    ],
)
def test_a_bad_box_is_refused(box, message):
    with pytest.raises(dj.InputError, match=message):
        dj.interval_bounds(fitted(), box)
