"""Shape restrictions, against the primal with each restriction written out."""

import itertools

import numpy as np
import pytest

import ddcjax as dj
from ddcjax.distribution import Normalisation
from ddcjax.distribution.restrictions import finite_group
from tests.distribution.primal import assert_in_neighbourhood, solve_primal

GRID = np.array(list(itertools.product([-2.0, -1, 0, 1, 2], repeat=2)))
BASE = np.exp(-(GRID**2).sum(axis=1) / 2) / np.exp(-(GRID**2).sum(axis=1) / 2).sum()
SWAP, TURN = np.array([[0, 1], [1, 0]]), np.array([[0, -1], [1, 0]])


def lopsided(u, p=None):
    return u[0] * (u[0] + u[1] > 0) + (u[1] > 1)


def check_against_primal(restrict, **restrictions):
    model = dj.MomentModel(dj.shocks.WeightedPoints(GRID, BASE), **restrictions)
    proof = dj.distribution_bounds(model, lopsided, 0.5).certificate(0.5, "upper")
    assert proof.value == pytest.approx(
        solve_primal("hybrid", BASE, restrict, lopsided(GRID.T), 0.5), abs=1e-6
    )
    assert proof.weights @ lopsided(proof.draws.T) == pytest.approx(proof.value)
    assert_in_neighbourhood(proof, "hybrid")
    return proof


@pytest.mark.parametrize(
    ("invariance", "matrix"), [("symmetric", -np.eye(2)), ("exchangeable", SWAP), ([TURN], TURN)]
)
def test_invariance(invariance, matrix):
    image = [GRID.tolist().index(each) for each in (GRID @ matrix.T).tolist()]
    check_against_primal(
        lambda weights: [weights[image] == weights, weights @ np.abs(GRID[:, 0]) == 0.8],
        equalities=(lambda u, p: abs(u[0]), 0.8),
        invariance=invariance,
    )


def test_location_and_scale():
    mean = np.array([0.1, 0.0])
    check_against_primal(
        lambda weights: [weights @ GRID == mean, weights @ (GRID - mean) ** 2 == 0.9],
        equalities=Normalisation(mean=mean, variance=0.9),
    )


def test_covariance():
    covariance = np.array([[1.0, -0.3], [-0.3, 1.0]])
    proof = check_against_primal(
        lambda weights: [weights @ GRID == 0, weights @ GRID**2 == 1, weights @ GRID.prod(axis=1) == -0.3],
        equalities=Normalisation(covariance=covariance),
    )
    np.testing.assert_allclose(proof.correlation(), covariance, atol=1e-8)
    assert proof.largest_correlation() == pytest.approx(-0.3)


@pytest.mark.parametrize(
    ("invariance", "order"),
    [("cyclic", 4), ("dihedral", 8), ("exchangeable", 24), (["symmetric", "cyclic"], 8)],
)
def test_orders_of_the_named_groups(invariance, order):
    assert len(finite_group(invariance, dj.shocks.Logistic(4))) == order


@pytest.mark.parametrize(
    ("invariance", "shocks", "message"),
    [
        ("symmetric", dj.shocks.Gumbel(2), "does not itself have this invariance"),
        ("exchangeable", dj.shocks.Normal([[1.0, 0], [0, 2.0]]), "does not itself have this invariance"),
        ([2 * np.eye(2)], dj.shocks.Normal(2), "smaller finite group"),
        ([np.eye(3)], dj.shocks.Normal(2), "2 by 2"),
        ("symetric", dj.shocks.Normal(2), "Did you mean 'symmetric'"),
        (True, dj.shocks.Normal(2), "takes a name"),
    ],
)
def test_bad_invariance(invariance, shocks, message):
    with pytest.raises(dj.InputError, match=message):
        dj.MomentModel(shocks, invariance=invariance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": 0}, "positive"),
        ({"variance": 1, "covariance": np.eye(2)}, "not both"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"mean": np.zeros(3)}, "for 2 shocks"),
        ({"mean": np.nan}, "finite"),
    ],
)
def test_bad_normalisations(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.MomentModel(dj.shocks.Normal(2), equalities=Normalisation(**options))
