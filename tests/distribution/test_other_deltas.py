"""A bound in a list of deltas is at least as wide as it is alone."""

import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from tests.distribution import normal_means
from tests.distribution.dynamic import machines

DELTAS = [0.003, 0.02, 0.3, 1.0]


def assert_no_narrower(model, target, **options):
    listed = dj.distribution_bounds(model, target, DELTAS, scrambles=1, **options)
    for at in (2, 3):
        alone = dj.distribution_bounds(model, target, DELTAS[at], scrambles=1, **options)
        # A converged optimum is preferred to a stalled one that beats it by next to nothing.
        tie = 1e-12 if alone.converged[0] else 1e-3 * (alone.upper[0] - alone.lower[0])
        assert listed.lower[at] <= alone.lower[0] + tie and listed.upper[at] >= alone.upper[0] - tie


@pytest.mark.parametrize("seed", [0, *(pytest.param(each, marks=pytest.mark.slow) for each in (1, 2))])
def test_dynamic_models_with_random_moves(seed):
    moves = np.random.default_rng(seed).dirichlet(np.full(6, 0.4), (2, 6))
    fit = machines.fit(dj.Model(machines.utility, moves, ("keep", "replace")))
    assert_no_narrower(fit, machines.WELFARE)


@pytest.mark.parametrize("starts", [1, 2])
def test_a_moment_model_whose_target_has_many_optima(starts):
    def wavy(u, p):
        return jnp.sin(25 * p["theta"]) + p["theta"]

    assert_no_narrower(normal_means.model(), wavy, starts=starts, **normal_means.OPTIONS)
