"""A moment model's bounds at many deltas, on grids, in replicates, with no limit, and by group."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ddcjax as dj
from ddcjax.distribution import ByGroup, Normalisation, confidence_sets

SIDES, SHARES = ("lower", "upper"), np.array([0.3, 0.65])
OPTIONS = {"draws": 2048, "scrambles": 2}


def shifted(scale=2.0, **options):
    """E U + scale × theta = 1, so theta moves only as far as delta lets the mean of U."""
    return dj.MomentModel(
        dj.shocks.Normal(1),
        equalities=(lambda u, p: u[0] + p["scale"] * p["theta"], 1.0),
        start={"theta": 0.4},
        fixed={"scale": scale},
        covariance=0.01,
        **options,
    )


def theta(u, p):
    return p["theta"]


def closed_form(delta, scale=2.0, data=1.0):
    """Under Kullback-Leibler a normal's mean moves by the root of twice delta."""
    return [(data + sign * np.sqrt(2 * np.asarray(delta))) / scale for sign in (-1, 1)]


def bounds(delta, model=None, **options):
    return dj.distribution_bounds(model or shifted(), theta, delta, divergence="kl", **OPTIONS | options)


def test_many_deltas_are_followed_to_the_closed_form(monkeypatch):
    search, searched = dj.distribution.moments.search.MomentSearch._search, []
    monkeypatch.setattr(
        "ddcjax.distribution.moments.search.MomentSearch._search", lambda *a: searched.append(1) or search(*a)
    )
    delta = np.geomspace(0.01, 0.5, 12)
    found = bounds(delta)
    assert (
        found.converged.all() and len(searched) == 4 and found.starts_at_best["upper"][0] == found.starts == 2
    )
    np.testing.assert_allclose([found.lower, found.upper], closed_form(delta), atol=2e-3)
    np.testing.assert_allclose(found.price["upper"], 0.5 / np.sqrt(2 * delta), rtol=1e-2)
    proof = found.certificate(delta[5], "upper")
    assert proof.weights @ np.log(proof.weights / proof.base_weights) <= delta[5]
    assert proof.weights @ proof.draws[:, 0] + 2 * found.upper[5] == pytest.approx(1, abs=1e-8)


def test_a_grid_has_the_closed_form_and_its_derivative(tmp_path):
    scales, delta = np.linspace(1.5, 2.5, 16), np.array([0, 0.1])
    found = bounds(delta, grid={"scale": scales}, store=tmp_path / "grid.h5")
    assert found.converged.all() and found.searched["upper"][:, 1].sum() == 1
    for side, expected in zip(SIDES, closed_form(delta, scales[:, None]), strict=True):
        np.testing.assert_allclose(getattr(found, side), expected, atol=2e-3)
        np.testing.assert_allclose(found.derivative[side]["scale"], -expected / scales[:, None], atol=2e-3)
    proof = found.certificate(0.1, "lower", {"scale": scales[7]})
    assert proof.value == pytest.approx(found.lower[7, 1], rel=1e-4)


def test_a_box_finds_an_extreme_inside_it():
    model = dj.MomentModel(
        dj.shocks.Normal(1),
        equalities=(lambda u, p: u[0] + (1 + (p["c"] - 0.37) ** 2) * p["theta"], 1.0),
        start={"theta": 1.0},
        fixed={"c": 0.0},
    )
    found = bounds(0.1, model, box={"c": (0, 1)}, points=4)
    assert (
        found.converged.all()
        and found.lower_at["c"] == 1
        and found.upper_at["c"] == pytest.approx(0.37, abs=0.01)
    )
    np.testing.assert_allclose(found.upper, closed_form(0.1, 1.0)[1], atol=2e-3)


def test_replicates_are_solved_again_and_one_side_can_be_asked_for():
    found = bounds(0.1)
    sets = confidence_sets(found, method="resolve", replicates=40, level=0.9, side="upper")
    data = 1 + 0.1 * np.sort(np.random.default_rng(0).standard_normal(40))
    np.testing.assert_allclose(np.sort(sets.draws["upper"][:, 0]), closed_form(0.1, data=data)[1], atol=2e-3)
    assert sets.lower == -np.inf and sets.upper == pytest.approx(np.quantile(sets.draws["upper"], 0.9))


@pytest.mark.parametrize(("grid", "message"), [({"theta": [1]}, "is estimated"), ({"scal": [1]}, "'scale'")])
def test_only_fixed_parameters_vary(grid, message):
    with pytest.raises(dj.InputError, match=message):
        bounds(0.1, grid=grid)


def buys(u, p):
    return dj.indicator(p["taste"] - p["slope"] * np.array([1.0, 0.0]) + u[0])


def gain(u, p):
    return jnp.diff(jnp.maximum(p["taste"] - p["slope"] * np.array([1.0, 0.0]) + u[0], 0))[0] / p["slope"]


MARKET = dj.MomentModel(
    dj.shocks.Normal(1),
    equalities=[(buys, SHARES), Normalisation(variance=1.0)],
    start={"taste": 0.385, "slope": 0.91},
    bounds={"slope": (0.05, None)},
)


def test_with_no_limit_the_gain_lies_between_the_two_shares():
    found = dj.distribution_bounds(MARKET, gain, [1, np.inf], **OPTIONS)
    assert found.converged.all() and found.plot().axes
    np.testing.assert_allclose([found.lower[1], found.upper[1]], SHARES, atol=2e-3)
    proof = found.certificate(np.inf, "upper")
    assert np.count_nonzero(proof.weights) <= 5


def test_with_the_parameters_held_the_dual_closes_the_gap():
    found = dj.distribution_bounds(MARKET, gain, [0.1, np.inf], hold=True, draws=512)
    assert all(0 <= each < 1e-7 for side in SIDES for each in found.gap[side]) and "dual proves" in str(found)
    u = found.certificate(0.1, "upper").draws[:, 0]
    net = 0.385 - 0.91 * np.array([[1.0], [0.0]]) + u
    rows, target = [u**0, *(net >= 0), u, u**2], np.diff(np.maximum(net, 0), axis=0)[0] / 0.91
    whole = scipy.optimize.linprog(-target, A_eq=rows, b_eq=[1, *SHARES, 0, 1])
    assert found.upper[1] == pytest.approx(-whole.fun, abs=1e-7)


def test_groups_share_delta_in_proportion_to_their_size():
    groups = ByGroup(dj.shocks.Normal(1), [1, 3])
    model = dj.MomentModel(groups, equalities=(groups.each(lambda u, p: u[0] ** 0), [1.0, 1.0]))
    means = groups.each(lambda u, p: u[0])
    found = dj.distribution_bounds(model, lambda u, p: jnp.diff(means(u, p))[0], 0.05, divergence="kl")
    # The largest b − a with a²/8 + 3b²/8 = delta.
    np.testing.assert_allclose([-found.lower, found.upper], np.sqrt(2 * 0.05 * (4 + 4 / 3)), rtol=2e-3)
    with pytest.raises(dj.InputError, match="a row for each of 2 groups"):
        dj.MomentModel(groups, equalities=groups.own(lambda u, p: jnp.ones(3)))
