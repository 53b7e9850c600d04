"""Divergences, their relative sizes, and where Kullback-Leibler is not valid."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.distribution import least_delta, relative_size
from ddcjax.distribution.divergences import as_divergence
from tests.distribution.primal import PENALTIES


@pytest.mark.parametrize("name", ["kl", "chi2", "hybrid", "L4"])
def test_named_divergences(name):
    weights, base = np.array([0.0, 0.1, 0.9]), np.array([0.5, 0.3, 0.2])
    divergence = as_divergence(name.upper())
    assert divergence.name == name
    assert divergence.between(weights, base) == pytest.approx(base @ PENALTIES[name](weights / base))


def test_relative_sizes():
    """Section 4.4 of Christensen and Connault (2023) gives the first two."""
    assert relative_size("kl", "chi2") == pytest.approx(2)
    assert relative_size("chi2", "kl") == math.inf
    assert relative_size("kl", "hybrid") == pytest.approx(1)
    assert relative_size("chi2", "hybrid") == pytest.approx(math.e, rel=1e-6)


@pytest.mark.parametrize(
    ("divergence", "message"),
    [
        ("hybird", "Did you mean 'hybrid'"),
        ("L1", "must exceed 1"),
        (lambda x: x * jnp.log(x), r"phi'\(1\) = 0"),
        (lambda x: -((x - 1) ** 2), "strictly convex"),
        (lambda x: (jnp.sqrt(x) - 1) ** 2, "grow without bound"),
    ],
)
def test_bad_divergences(divergence, message):
    with pytest.raises(dj.InputError, match=message):
        as_divergence(divergence)


@pytest.mark.parametrize(
    ("shocks", "power", "valid"),
    [(dj.shocks.Gumbel(1), 1, False), (dj.shocks.Normal(1), 1, True), (dj.shocks.Normal(1), 2, False)],
)
def test_kullback_leibler_warns_where_exponential_moments_are_infinite(shocks, power, valid):
    model = dj.MomentModel(shocks, equalities=lambda u, p: u**power - (power - 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        least_delta(model, divergence="kl", draws=1024)
    assert any("Kullback-Leibler" in str(each.message) for each in caught) != valid
