"""More actions, finite horizons, terminal actions and normal shocks, each confirmed in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import ddcjax as dj
from tests.distribution.dynamic import by_hand, machines
from tests.distribution.dynamic.machines import KEEP, REPAIR, REPLACE, TRUTH, WEAR, WELFARE, certificates


def converged_bounds(fit, delta, **options):
    bounds = dj.distribution_bounds(fit, WELFARE, delta, **options)
    assert bounds.converged.all()
    assert bounds.lower[0] < 0.95 * bounds.baseline and bounds.upper[0] > 1.05 * bounds.baseline
    return bounds


def test_three_actions_of_which_one_is_not_always_available():
    def utility(p):
        repair = jnp.where(WEAR > 0, -1 - p["MC"] * WEAR / 2, -jnp.inf)
        return jnp.column_stack([machines.utility(p), repair])

    transitions = np.array([KEEP, REPLACE, REPAIR])
    bounds = converged_bounds(machines.fit(dj.Model(utility, transitions)), 0.02)
    for proof in certificates(bounds):
        by_hand.check_gumbel(proof, tolerance=1e-3)
        by_hand.check_weights(proof)
        machines.check_welfare(proof, utility, transitions)
        assert bounds.simulation_error[proof.side][0] < 2e-3 * proof.value


@pytest.mark.slow
def test_a_finite_horizon_with_a_terminal_action_and_no_discounting():
    model = dj.FiniteHorizon(machines.utility, machines.TRANSITIONS, horizon=3, terminal=[1])
    transitions = np.array([np.kron(np.eye(3, k=1), KEEP), np.zeros((18, 18))])
    for proof in certificates(converged_bounds(machines.fit(model, beta=1.0), 0.05)):
        by_hand.check_weights(proof)
        (before, _), (after, _) = machines.replay(
            proof, lambda p: np.tile(machines.utility(p), (3, 1)), transitions
        )
        np.testing.assert_allclose(np.mean(after[:6] - before[:6]), proof.value, rtol=1e-7)


@pytest.mark.slow
def test_correlated_normal_shocks_with_a_terminal_action_under_chi_squared():
    """The chance of wear is estimated too. The replay holds it at 0.6, as the search must."""

    def moves(p):
        return [jnp.eye(6) + p["wear"] * (KEEP - np.eye(6)) / 0.6, None]

    covariance, transitions = np.array([[1.0, 0.3], [0.3, 2.0]]), np.array([KEEP, 0 * REPLACE])
    model = dj.Model(machines.utility, moves, terminal=[1], shocks=dj.shocks.Normal(covariance))
    spread, value = np.sqrt(2.4), np.zeros(6)
    for _ in range(300):
        keep, leave = by_hand.action_values(np.asarray(machines.utility(TRUTH)), transitions, 0.9, value).T
        score = (leave - keep) / spread
        value = keep + spread * (
            score * scipy.special.ndtr(score) + np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        )
    observed = scipy.special.ndtr(np.column_stack([-score, score]))

    options = {"divergence": "chi2", "normalise": ("location", "covariance")}
    for proof in certificates(converged_bounds(machines.fit(model, TRUTH | {"wear": 0.6}), 0.05, **options)):
        by_hand.check_weights(proof, lambda ratio: (ratio - 1) ** 2 / 2, np.diag(covariance))
        for weights in (proof.base_weights, proof.weights):
            np.testing.assert_allclose(proof.draws.T * weights @ proof.draws, covariance, atol=1e-6)
        machines.check_welfare(proof, transitions=transitions, observed=observed)
