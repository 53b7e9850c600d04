import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.stats import chi2

import ddcjax as dj
from tests import plain

MOVES = plain.random_transitions(np.random.default_rng(0), "renewal", 6)
LEVEL, TRUTH = np.arange(6.0), {"wear": 0.4, "cost": 2.0, "beta": 0.7}
START = {"wear": 0.1, "cost": 1.0}


def utility(p):
    return -p["wear"] * np.outer(LEVEL, [1, 0]) - p["cost"] * np.array([0, 1])


def problem(visits, moves=MOVES, truth=TRUTH):
    """Counts that are exactly in the model's proportions."""
    _, probabilities = plain.solve(utility(truth), moves, truth["beta"])
    return dj.NFXP(dj.Model(utility, moves, detect_structure=False), visits * probabilities)


def plain_profile(counts, beta):
    def criterion(x):
        return -np.sum(counts * np.log(plain.solve(utility({"wear": x[0], "cost": x[1]}), MOVES, beta)[1]))

    return -minimize(criterion, [0.4, 2.0], method="SLSQP", tol=1e-9).fun


@pytest.fixture(scope="module")
def fit():
    with warnings.catch_warnings():
        warnings.simplefilter("error", dj.ValidityWarning)
        return dj.estimate(problem(1e5), START | {"beta": 0.3})


def test_beta_is_recovered(fit):
    assert fit.params == pytest.approx(TRUTH, abs=1e-7)


def test_the_interval_ends_where_the_plain_likelihood_ratio_rejects(fit, tmp_path):
    profile = dj.profile_likelihood(fit, level=0.9)
    assert profile.closed.all() and profile.converged.all()
    assert profile.lower < profile.estimate == fit.params["beta"] < profile.upper
    for end in (profile.lower, profile.upper):
        statistic = 2 * (fit.log_likelihood - plain_profile(fit.problem.counts, end))
        assert statistic == pytest.approx(chi2.ppf(0.9, 1), abs=1e-4)
    dj.save(profile, tmp_path / "profile.h5")
    loaded = dj.load(tmp_path / "profile.h5")
    assert str(loaded) == str(profile)
    assert list(loaded.to_frame()) == ["log-likelihood", "LR statistic", "wear", "cost"]
    np.testing.assert_array_equal(loaded.plot().axes[0].lines[0].get_ydata(), profile.statistic)


def test_a_fixed_beta_has_the_same_profile_on_any_grid(fit):
    expected = dj.profile_likelihood(fit)
    found = dj.profile_likelihood(dj.estimate(problem(1e5), START, {"beta": 0.95}), values=[0.99, 0.0, 0.5])
    np.testing.assert_allclose([found.lower, found.upper], [expected.lower, expected.upper], atol=1e-6)
    assert found.estimate == pytest.approx(0.7, abs=1e-4)


def test_too_few_data_leave_beta_weakly_identified():
    with pytest.warns(dj.ValidityWarning, match="beta is weakly identified"):
        weak = dj.estimate(problem(50), START | {"beta": 0.3})
    with pytest.warns(dj.ValidityWarning, match="rejects none"):
        profile = dj.profile_likelihood(weak)
    assert (profile.lower, profile.upper) == (0, 0.9999)
    assert "the grid's end" in str(profile)


def test_beta_is_not_identified_if_choices_do_not_affect_the_future():
    static = problem(1e5, MOVES[[0, 0]])
    with pytest.raises(dj.ConvergenceError, match="Not identified: beta .* profile_likelihood"):
        dj.estimate(static, START | {"beta": 0.3})
    with pytest.warns(dj.ValidityWarning, match="the same at every value"):
        assert np.isnan(dj.profile_likelihood(dj.estimate(static, START, {"beta": 0.3})).estimate)


def test_an_estimated_beta_stays_in_the_unit_interval():
    with pytest.warns(dj.ValidityWarning, match="bound is active for beta.* profile_likelihood"):
        bounded = dj.estimate(problem(1e5, truth=TRUTH | {"beta": -0.2}), START | {"beta": 0.3})
    profile = dj.profile_likelihood(bounded)
    assert bounded.params["beta"] == profile.lower == 0
    assert profile.closed.tolist() == [False, True]


class Peaks(dj.Problem):
    likelihood = True


def test_a_higher_peak_is_reported():
    local = dj.estimate(Peaks(lambda p: 5 * (p["x"] ** 2 - 1) ** 2 - 0.2 * p["x"]), {"x": -1.0})
    with pytest.warns(dj.ValidityWarning) as caught:
        profile = dj.profile_likelihood(local, "x", np.linspace(-2, 2, 10))
    assert ["several peaks" in str(caught[0].message), "local maximum" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert profile.estimate == pytest.approx(np.roots([20, 0, -20, -0.2]).max(), abs=1e-6)


def waves(x, p, module=np):
    """Minus a profile with a peak at every root of a random wave, each as narrow as `size` makes it."""
    wave = (p["weight"] * module.sin(p["frequency"] * x[..., None] + p["phase"])).sum(axis=-1)
    return p["size"] * (wave - p["offset"]) ** 2 + p["tilt"] * x


def wavy_criterion(p):
    return waves(p["x"], p, jnp) + p["size"] * (p["y"] - jnp.sin(2 * p["x"])) ** 2


@pytest.mark.filterwarnings("ignore::ddcjax.ValidityWarning")
@pytest.mark.parametrize("seed", range(12))
def test_every_piece_of_a_random_likelihood_is_found(seed):
    rng, x = np.random.default_rng(seed), np.linspace(-2, 2, 400_001)
    shape = {
        "weight": rng.uniform(0.3, 1, 3),
        "frequency": rng.uniform(1, 9, 3),
        "phase": rng.uniform(0, 7, 3),
    }
    shape |= {"size": 10 ** rng.uniform(0, 6), "offset": rng.uniform(-0.5, 0.5), "tilt": rng.normal()}
    start, held = {"x": rng.uniform(-2, 2), "y": 0.0}, shape
    if seed % 2:
        start, held = {"y": 0.0}, shape | {"x": start["x"]}
    local = dj.estimate(Peaks(wavy_criterion), start, held, bounds={} if seed % 2 else {"x": (-2, 2)})
    profile = dj.profile_likelihood(local, "x", [-2, 2])

    dense = -waves(x, shape)
    inside = np.concatenate([[False], 2 * (dense.max() - dense) <= chi2.ppf(0.95, 1), [False]])
    expected = x[np.flatnonzero(np.diff(inside)).reshape(-1, 2) - [0, 1]]
    np.testing.assert_allclose(profile.pieces, expected, atol=2 * (x[1] - x[0]), rtol=0)
    assert dense.max() - 1e-9 <= profile.maximum
    assert ("several peaks" in str(profile)) == (len(expected) > 1)


def test_two_discount_factors_that_fit_exactly_give_two_narrow_pieces(tmp_path):
    moves = np.array(
        [
            [[0.0, 0.0, 1.0], [0.0, 0.4, 0.6], [0.8, 0.2, 0.0]],
            [[0.0, 0.0, 1.0], [1.0, 0.0, 0.0], [0.2, 0.3, 0.5]],
        ]
    )
    features = np.array([[1.0, 0], [1, 0], [0, 1]])
    shares = np.array([[0.75, 0.25], [0.8, 0.2], [0.95, 0.05]])

    def inequality(beta):
        """The two states' utilities that the shares imply (Hotz and Miller 1993) differ by this."""
        value = np.linalg.solve(np.eye(3) - beta * moves[1], -np.log(shares[:, 1]))
        implied = np.log(shares[:, 0] / shares[:, 1]) - beta * (moves[0] - moves[1]) @ value
        return implied[0] - implied[1]

    roots = [brentq(inequality, *ends) for ends in ((0, 0.7), (0.7, 0.999))]
    model = dj.Model(lambda p: jnp.outer(features @ p["u"], np.array([1, 0])), moves, ("0", "1"), n_states=3)
    local = dj.estimate(dj.NFXP(model, 1e10 * shares), {"u": [0.0, 0.0]}, {"beta": 0.9})
    with pytest.warns(dj.ValidityWarning, match="in 2 pieces"):
        profile = dj.profile_likelihood(local)
    assert all(
        low < root < high < low + 0.005 for (low, high), root in zip(profile.pieces, roots, strict=True)
    )
    dj.save(profile, tmp_path / "profile.h5")
    assert dj.load(tmp_path / "profile.h5").pieces == profile.pieces
    assert len(profile.plot().axes[0].patches) == 2


def wells(p):
    """Two minima in y, a distance of about 2 apart, which sway together and which `tilt` can merge with a maximum."""
    z = p["y"] - p["sway"] * jnp.sin(3 * p["x"])
    return 5 * ((z**2 - 1) ** 2 - p["tilt"] * p["x"] * z) + 4 * p["x"] ** 2


def test_the_profile_stays_on_the_fits_branch():
    local = dj.estimate(Peaks(wells), {"x": 0.0, "y": -1.0}, {"sway": 30.0, "tilt": 0.0})
    profile = dj.profile_likelihood(local, "x", np.linspace(-2, 2, 9))
    np.testing.assert_allclose(profile.params["y"], 30 * np.sin(3 * profile.values) - 1, atol=1e-7)
    assert profile.branch_ends == ()


def test_past_the_end_of_a_branch_the_profile_is_the_highest_maximum():
    local = dj.estimate(Peaks(wells), {"x": -0.5, "y": -1.0}, {"sway": 0.0, "tilt": 1.0})
    with pytest.warns(dj.ValidityWarning) as caught:
        profile = dj.profile_likelihood(local, "x", np.linspace(-2, 2, 21))
    assert any("branch ends near x = 1.539" in str(each.message) for each in caught)
    assert profile.branch_ends == pytest.approx([8 / 27**0.5], abs=1e-4)
    x, y = np.linspace(-2, 2, 2001)[:, None], np.linspace(-1.5, 1.5, 3001)
    dense = -(5 * ((y**2 - 1) ** 2 - x * y) + 4 * x**2).min(axis=1)
    np.testing.assert_allclose(profile.log_likelihood, dense[::100], atol=1e-4)
    inside = x[2 * (dense.max() - dense) <= chi2.ppf(0.95, 1)]
    np.testing.assert_allclose(profile.pieces, [(inside.min(), inside.max())], atol=2e-3)


def test_a_profile_stored_without_pieces_has_its_interval_as_one():
    stored = dj.load(Path(__file__).parents[1] / "runtime/format_1/results.h5")["profile"]
    assert stored.pieces == [(stored.lower, stored.upper)] and stored.inflation == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "betta"}, "Did you mean 'beta'"),
        ({"values": [0.5, 1.0]}, r"beta must lie in \[0, 1\)"),
        ({"values": [0.5]}, "at least two"),
        ({"errors": "cluster"}, "need a panel"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(fit, arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.profile_likelihood(fit, **arguments)
