"""The inner problem against its primal, solved by an independent convex solver."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.distribution import Divergence, least_delta
from ddcjax.distribution.moments import integrals
from ddcjax.distribution.moments.inner import Budget, Limits, largest_mean, least_divergence
from ddcjax_kernels.dual.conjugates import Conjugate
from tests.distribution.primal import PENALTIES, assert_in_neighbourhood, hybrid_sums, solve_primal

COUNT = 60
GENERATOR = np.random.default_rng(3)
BASE = GENERATOR.dirichlet(np.full(COUNT, 5.0))
# Each point lists its own target and moments, so that one compiled program serves every case.
ROWS = GENERATOR.normal(size=(COUNT, 6)) + GENERATOR.normal(size=(COUNT, 1))
ROWS -= BASE @ ROWS
EQUAL, AT_MOST = np.array([0.2]), np.array([-0.1, 0.25])


def blend(x):
    return x * jnp.log(x) - x + 1 + (x - 1) ** 2


def listed(rows, equal=EQUAL, at_most=AT_MOST):
    """A model with all four kinds of moment: against data and against zero, equalities and inequalities."""
    return dj.MomentModel(
        dj.shocks.WeightedPoints(rows, BASE),
        equalities=[(lambda u, p: u[1], equal), lambda u, p: u[2]],
        inequalities=[(lambda u, p: u[3:5], at_most), lambda u, p: u[5]],
    )


def first(u, p):
    return u[0]


def primal(name, rows, sign=None, delta=None, equal=EQUAL, at_most=AT_MOST):
    def restrict(weights):
        means = weights @ rows
        return [means[1:3] == np.append(equal, 0), means[3:] <= np.append(at_most, 0)]

    if sign is None:
        return solve_primal(name, BASE, restrict)
    return sign * solve_primal(name, BASE, restrict, sign * rows[:, 0], delta)


@pytest.mark.parametrize("name", PENALTIES)
def test_bounds_and_least_divergence_agree_with_the_primal(name):
    bounds = dj.distribution_bounds(
        listed(ROWS), first, [0.2, 1.5], divergence=blend if name == "blend" else name
    )
    assert bounds.converged.all()
    assert bounds.least_delta == pytest.approx(primal(name, ROWS), abs=1e-6)
    room = []
    for side, sign in (("lower", -1), ("upper", 1)):
        for delta, value in zip(bounds.delta, getattr(bounds, side), strict=True):
            assert value == pytest.approx(primal(name, ROWS, sign, delta), abs=1e-6)
            proof = bounds.certificate(delta, side)
            assert_in_neighbourhood(proof, name)
            means = proof.weights @ proof.draws
            np.testing.assert_allclose(means[:3], [value, *EQUAL, 0], atol=1e-8)
            room += list(np.append(AT_MOST, 0) - means[3:])
    # Some inequalities bind and some do not, and none is broken.
    assert abs(min(room)) < 1e-8 and max(room) > 0.01


@pytest.mark.parametrize("name", ["kl", "chi2", "hybrid"])
def test_a_neighbourhood_that_does_not_bind_gives_the_linear_programme(name):
    """This is η = 0."""
    bounds = dj.distribution_bounds(listed(ROWS), first, 500.0, divergence=name)
    assert bounds.status == {"lower": ["slack"], "upper": ["slack"]}
    assert bounds.divergence_used["upper"][0] < 100
    expected = [primal("chi2", ROWS, sign, 500.0) for sign in (-1, 1)]
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx(expected, abs=1e-6)


class Quadratic(Divergence):
    """Chi-squared times `weight`, with its conjugate in closed form."""

    weight: float

    def phi(self, ratio):
        return self.weight * (ratio - 1) ** 2 / 2

    def __call__(self, index):
        ratio = jnp.maximum(1 + index / self.weight, 0)
        return Conjugate(ratio * index - self.phi(ratio), ratio, (ratio > 0) / self.weight)


def test_a_user_s_subclass_of_divergence():
    bounds = dj.distribution_bounds(listed(ROWS), first, 0.6, divergence=Quadratic(3.0))
    assert bounds.divergence == "Quadratic" and bounds.divergence_used["upper"][0] == pytest.approx(0.6)
    assert bounds.upper[0] == pytest.approx(primal("chi2", ROWS, 1, 0.2), abs=1e-6)


def test_a_target_that_the_moments_determine_has_no_width():
    rows = np.column_stack([3 * ROWS[:, 1] - ROWS[:, 2] + 1, ROWS[:, 1:]])
    bounds = dj.distribution_bounds(listed(rows), first, [0.2, 5.0])
    assert bounds.converged.all()
    np.testing.assert_allclose([bounds.lower, bounds.upper], 1.6, atol=1e-8)


def test_collinear_and_constant_moments():
    rows = ROWS.copy()
    rows[:, 2], rows[:, 4], rows[:, 5] = 2 * rows[:, 1] - 0.4, rows[:, 3], 0.0
    bounds = dj.distribution_bounds(listed(rows), first, 0.3)
    assert bounds.converged.all()
    expected = [primal("hybrid", rows, sign, 0.3) for sign in (-1, 1)]
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx(expected, abs=1e-6)


def test_an_empty_set_is_reported_with_the_least_feasible_delta():
    least = primal("hybrid", ROWS)
    with pytest.warns(dj.ValidityWarning, match=f"least feasible delta found is {least:.4f}"[:-1]):
        bounds = dj.distribution_bounds(listed(ROWS), first, [0, 0.99 * least, 1.01 * least])
    assert bounds.status["upper"] == ["empty", "empty", "converged"]
    assert np.isnan(bounds.lower[:2]).all() and np.isnan(bounds.baseline)
    assert bounds.upper[2] == pytest.approx(primal("hybrid", ROWS, 1, 1.01 * least), abs=1e-6)
    assert "least feasible delta" in str(bounds)
    with pytest.raises(dj.InputError, match="no certificate"):
        bounds.certificate(0, "upper")


@pytest.mark.parametrize("name", ["kl", "chi2", "hybrid"])
def test_moments_that_no_distribution_fits(name):
    contradictory = ROWS.copy()
    contradictory[:, 2] = ROWS[:, 1]
    for model in (listed(ROWS, equal=ROWS[:, 1].max() + 0.1), listed(contradictory)):
        assert least_delta(model, divergence=name) == np.inf
        with pytest.warns(dj.ValidityWarning, match="No distribution fits"):
            assert dj.distribution_bounds(model, first, 1.0, divergence=name).status["lower"] == ["empty"]


def test_streamed_features_give_the_bounds_of_a_held_table(monkeypatch):
    monkeypatch.setattr(integrals, "LARGEST_TABLE", 0)
    bounds = dj.distribution_bounds(listed(ROWS), first, 0.2)
    assert bounds.upper[0] == pytest.approx(primal("hybrid", ROWS, 1, 0.2), abs=1e-6)


class PlainTable:
    """Features in NumPy. A `costly` table takes the secant steps and the subsample of large problems."""

    def __init__(self, rows, costly):
        self.rows, self.costly = rows, costly

    def sums(self, coefficients, hessian=True):
        total, means, second = hybrid_sums(
            coefficients, self.rows, np.full(len(self.rows), 1 / len(self.rows))
        )
        return total, means, second if hessian else None

    def subsample(self):
        return PlainTable(self.rows[::2], False) if self.costly else None


@given(st.integers(0, 2**32 - 1), st.booleans(), st.floats(1.01, 100), st.floats(-4, 4))
def test_no_duality_gap_whatever_the_units(seed, costly, room, log_unit):
    generator = np.random.default_rng(seed)
    units = 10.0 ** np.array([log_unit, 0, *generator.uniform(-4, 4, 5)])
    rows = (
        np.column_stack([generator.gumbel(size=200), np.ones(200), generator.gumbel(size=(200, 5))]) * units
    )
    upper = generator.dirichlet(np.ones(200)) @ rows[:, 1:]
    lower = np.concatenate([upper[:3], [upper[3] - 0.05 * units[4], -np.inf, -np.inf]])
    table, limits = PlainTable(rows, costly), Limits(lower, upper, units[1:])
    least = least_divergence(table, limits)
    delta = room * -least.value
    point = largest_mean(table, limits, Budget(delta), units[0])
    assert least.solved and point.solved
    index = rows @ point.coefficients
    ratio = np.where(index < 1, np.exp(np.minimum(index, 1)), np.e * index)
    means = ratio @ rows / 200
    assert (limits.violation(means[1:]) / units[1:]).max() < 1e-8
    assert PENALTIES["hybrid"](ratio).mean() <= delta * (1 + 1e-8) + 1e-12
    assert means[0] == pytest.approx(point.value, abs=1e-6 * units[0])
    assert not largest_mean(table, limits, Budget(-0.9 * least.value), units[0]).solved
