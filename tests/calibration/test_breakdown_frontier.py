import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddcjax as dj
from tests.calibration.shapes import DEFAULTS, fitted, polynomial, shape

LINE, PLANE = {"x": (0, 1)}, {"x": (0, 1), "y": (0, 1)}


@settings(max_examples=15)
@given(st.lists(st.integers(1, 199), min_size=1, max_size=5, unique=True))
def test_every_root_of_a_polynomial(roots):
    roots = np.sort(roots) / 200
    found = dj.breakdown(fitted(polynomial=polynomial(*np.poly(roots))), LINE, "theta[0]")
    assert found.frontier == pytest.approx(roots, abs=1e-6)
    assert found.region[-1] == pytest.approx([roots[-1], 1], abs=1e-6)
    assert found.converged


@pytest.mark.parametrize("roots", [(0.5031, 0.50311), (0.5031, 0.5042, 0.5055)])
def test_crossings_between_two_points_of_the_survey(roots):
    fit = fitted(polynomial=polynomial(*np.poly(roots)))
    assert dj.breakdown(fit, LINE, "theta[0]").frontier == pytest.approx(roots, abs=1e-9)


def test_the_two_sides_share_a_frontier():
    fit = fitted(polynomial=polynomial(1, -1, 0.25))
    above, below = (dj.breakdown(fit, LINE, "theta[0]", 0.04, side=side) for side in ("above", "below"))
    assert above.region == pytest.approx(np.array([[0, 0.3], [0.7, 1]]))
    assert below.region == pytest.approx(np.array([[0.3, 0.7]]))
    assert (above.share, below.share) == pytest.approx((0.6, 0.4))
    assert list(above.to_frame()["conclusion"]) == ["holds", "fails", "holds"]


@pytest.mark.parametrize("box", [LINE, PLANE])
@pytest.mark.parametrize(("threshold", "share"), [(-5, 1), (5, 0)])
def test_a_conclusion_that_never_changes(box, threshold, share):
    found = dj.breakdown(fitted(wave=1.0), box, "theta[0]", threshold, points=81)
    assert len(found.frontier) == 0
    assert found.share == pytest.approx(share)
    assert "No crossing" in str(found)
    assert found.summary()["conclusion"].tolist() == ["holds" if share else "fails"]
    assert found.plot().axes


def test_a_jump_is_located_and_named():
    with pytest.warns(dj.ValidityWarning, match="jumps across the threshold near x = 0.61"):
        found = dj.breakdown(fitted(jump=1.0), LINE, "theta[0]", 0.5)
    assert found.frontier == pytest.approx([0.61], abs=1e-9)
    assert not found.converged


def test_nothing_is_claimed_where_points_fail():
    fit = fitted(polynomial=polynomial(1, 0), hole=[0.6, 0.8])
    with pytest.warns(dj.ConvergenceWarning, match="did not converge"):
        found = dj.breakdown(fit, LINE, "theta[0]", 0.7, points=17)
    assert len(found.frontier) == 0
    assert list(found.to_frame()["conclusion"]) == ["fails", "unknown", "holds"]
    assert found.region == pytest.approx(np.array([[0.8, 1]]), abs=1e-5)
    assert not found.converged


def test_a_failure_that_only_the_root_finder_meets():
    fit = fitted(polynomial=polynomial(1, 0), hole=[0.6999, 0.7001])
    with pytest.warns(dj.ConvergenceWarning):
        found = dj.breakdown(fit, LINE, "theta[0]", 0.7, points=17)
    assert list(found.to_frame()["conclusion"]) == ["fails", "unknown", "holds"]


@pytest.mark.parametrize("radius", [0.3, 0.004])
def test_a_circle_even_if_it_is_smaller_than_a_cell(radius):
    fit = fitted(bump=[1.0, 0.52, 0.47, 0.2])
    found = dj.breakdown(fit, PLANE, "theta[0]", np.exp(-((radius / 0.2) ** 2)))
    (curve,) = found.curves
    assert np.hypot(*(curve - [0.52, 0.47]).T) == pytest.approx(radius, abs=1e-9)
    assert curve[0] == pytest.approx(curve[-1])
    assert len(curve) > 4
    assert found.share == pytest.approx(np.pi * radius**2, abs=0.01)
    assert found.converged


def test_a_strip_between_two_lines_of_the_grid():
    fit = fitted(polynomial=polynomial(*np.poly([0.52, 0.523])))
    found = dj.breakdown(fit, PLANE, "theta[0]", side="below")
    assert sorted(curve[:, 0].mean() for curve in found.curves) == pytest.approx([0.52, 0.523])


def test_a_frontier_in_pieces_is_exact_plotted_and_stored(tmp_path):
    found = dj.breakdown(fitted(wave=1.0), PLANE, "theta[0]", 0.5)
    assert len(found.curves) == 5
    heights = [shape(DEFAULTS | {"wave": 1.0, "x": x, "y": y}) for x, y in found.frontier]
    assert heights == pytest.approx([0.5] * len(heights), abs=1e-9)
    dj.save(found, tmp_path / "frontier.h5")
    loaded = dj.load(tmp_path / "frontier.h5")
    assert str(loaded) == str(found)
    assert loaded.plot().axes[0].lines[0].get_xydata() == pytest.approx(found.curves[0])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((PLANE | {"tilt": (0, 1)}, "theta[0]"), {}, "one or two parameters"),
        ((LINE, "theta"), {}, "Name one entry"),
        ((LINE, "rho"), {}, "Unknown target"),
        ((LINE, ["theta[0]"]), {}, "one target"),
        ((LINE, "theta[0]", [1, 2]), {}, "one number"),
        ((LINE, "theta[0]", np.nan), {}, "finite"),
        ((LINE, "theta[0]"), {"side": "over"}, "Unknown side"),
        ((LINE, "theta[0]"), {"points": 2}, "at least 9"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.breakdown(fitted(), *arguments, **options)
