"""The summary of a fit with no shocks to vary, where every range has a closed form."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import ddcjax as dj

Z, BOX = norm.ppf(0.975), {"x": (0.0, 1.0)}
TARGETS = {"$pair$": lambda p: jnp.array([2.0, -1.0]) * p["theta"]}


def criterion(p):
    """theta is estimated as 4x(1 - x), with a standard error of 0.1."""
    return jnp.where(p["x"] > 5, jnp.nan, ((p["theta"] - 4 * p["x"] * (1 - p["x"])) / 0.1) ** 2 / 2)


def fitted(x=0.25, **options):
    return dj.estimate(dj.Problem(criterion), {"theta": 0.0}, {"x": x}, **options)


def ends(summary, name="theta"):
    return {source: (lower, summary.upper[name][source]) for source, lower in summary.lower[name].items()}


@pytest.fixture(scope="module")
def summary():
    return dj.robustness(fitted(), TARGETS, box=BOX, delta=0.1, names=["theta", "$pair$"])


def test_each_range_and_each_reason(summary):
    expected = {"sampling": (0.75 - Z / 10, 0.75 + Z / 10), "fixed": (0, 1), "all": (-Z / 10, 1 + Z / 10)}
    assert list(ends(summary)) == list(expected)
    for source, (lower, upper) in expected.items():
        assert ends(summary)[source] == pytest.approx((lower, upper), abs=1e-8)
        np.testing.assert_allclose(
            ends(summary, "$pair$")[source], [[2 * lower, -upper], [2 * upper, -lower]], atol=1e-8
        )
    assert list(summary.left_out["theta"]) == ["shocks", "joint"]
    assert "dynamic model" in summary.left_out["theta"]["shocks"]
    assert summary.varies["theta"]["all"] == "data, x"
    assert "Left out: shocks." in str(summary) and "minus a log-likelihood" in str(summary)


def test_it_prints_plots_and_is_stored(summary, tmp_path):
    dj.save(summary, tmp_path / "summary.h5")
    loaded = dj.load(tmp_path / "summary.h5")
    assert str(loaded) == str(summary) and r"\$pair\$" in loaded.to_latex()
    assert loaded.to_frame().loc[("$pair$[0]", "fixed"), "width"] == pytest.approx(2)
    assert len(loaded.plot().axes) == 3 and len(loaded.plot(["$pair$"]).axes) == 2
    (axes,) = loaded.plot(["theta"]).axes
    drawn = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in axes.patches]
    np.testing.assert_allclose(drawn, list(ends(summary).values()), atol=1e-12)


def test_the_function_survives_the_import_of_its_package():
    program = "import ddcjax.robustness.result, ddcjax; assert ddcjax.robustness.__name__ == 'robustness'"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_with_nothing_else_there_is_sampling_error():
    found = dj.robustness(fitted(), level=0.5)
    assert ends(found) == dict.fromkeys(["sampling", "all"], pytest.approx(norm.interval(0.5, 0.75, 0.1)))
    assert "No box" in found.left_out["theta"]["fixed"] and "No delta" in found.left_out["theta"]["shocks"]


def test_a_box_that_leaves_the_fit_out_is_not_stretched_to_hold_it():
    found = dj.robustness(fitted(2.0), "theta", box=BOX)
    assert ends(found)["all"] == pytest.approx((-Z / 10, 1 + Z / 10))
    assert found.value["theta"] == pytest.approx(-8) and "x = 2, outside the box" in str(found)


@pytest.mark.filterwarnings("ignore::ddcjax.ValidityWarning")
def test_what_cannot_be_computed_is_left_out_or_marked():
    bounded = dj.robustness(fitted(bounds={"theta": (None, 0.5)}), box=BOX)
    assert ends(bounded) == {"fixed": pytest.approx((0, 0.5))}
    assert "bound is active" in bounded.left_out["theta"]["sampling"] and "all" in bounded.left_out["theta"]
    with pytest.warns(dj.ConvergenceWarning, match="'fixed' is left out"):
        failed = dj.robustness(fitted(), box={"x": (6, 7)})
    assert list(ends(failed)) == ["sampling"] and "FAILED" in failed.left_out["theta"]["fixed"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": {"theta": (0, 1)}}, "is estimated"),
        ({"box": {}}, "must be a dict"),
        ({"delta": [0.1, 1]}, "one number"),
        ({"delta": -1}, "not negative"),
        ({"level": 95}, "level must be"),
        ({"names": ["thetas"]}, "Did you mean 'theta'"),
        ({"names": []}, "one or more"),
        ({"divergence": "hibrid"}, "hybrid"),
        ({"method": "guess"}, "Unknown method"),
        ({"shock_options": {"normalize": "scale"}}, "Did you mean 'normalise'"),
        ({"targets": {"a": 3}}, "Give a function"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.robustness(fitted(), **options)
