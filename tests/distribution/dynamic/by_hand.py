"""A certificate checked from its weighted points alone. Nothing here comes from ddcjax or JAX."""

import numpy as np


def solve(utility, transitions, beta, draws, weights):
    """Policy iteration when the shocks take these values: the value function and choice probabilities."""
    states, actions = utility.shape
    value = np.zeros(states)
    for _ in range(100):
        best = np.array([(row + draws).argmax(axis=1) for row in utility + beta * (transitions @ value).T])
        chosen = np.array([np.bincount(row, weights, actions) for row in best])
        flow = (np.take_along_axis(utility, best, axis=1) + draws[np.arange(len(draws)), best]) @ weights
        chain = np.einsum("sa,ast->st", chosen, transitions)
        previous, value = value, np.linalg.solve(np.eye(states) - beta * chain, flow)
        if np.abs(value - previous).max() < 1e-11 * (1 + np.abs(value).max()):
            return value, chosen
    raise AssertionError("policy iteration did not settle")


def logit_probabilities(utility, transitions, beta):
    value = np.zeros(len(utility))
    for _ in range(40):
        values = utility + beta * (transitions @ value).T
        top = np.logaddexp.reduce(values, axis=1)
        chosen = np.exp(values - top[:, None])
        chain = np.einsum("sa,ast->st", chosen, transitions)
        value += np.linalg.solve(np.eye(len(value)) - beta * chain, top - value)
    return chosen


def stationary(chosen, transitions):
    values, vectors = np.linalg.eig(np.einsum("sa,ast->ts", chosen, transitions))
    vector = vectors[:, np.abs(values - 1).argmin()].real
    return vector / vector.sum()


def hybrid(ratio):
    entropy = ratio * np.log(np.maximum(ratio, 1e-300)) - ratio + 1
    return np.where(ratio <= np.e, entropy, (ratio - np.e) ** 2 / (2 * np.e) + ratio - np.e + 1)


def check_points(proof, phi=hybrid, tolerance=1e-6):
    """The base points are i.i.d. Gumbel, and the tilted ones are normalised and within delta of them."""
    draws, base, weights = proof.draws, proof.base_weights, proof.weights
    assert base.min() > 0 and weights.min() >= 0
    np.testing.assert_allclose([base.sum(), weights.sum()], 1, atol=1e-9)
    # For a mean-zero Gumbel shock, exp(-exp(-u - gamma)) is uniform.
    uniform = np.exp(-np.exp(-np.maximum(draws + np.euler_gamma, -50)))
    for powers in np.ndindex((3,) * draws.shape[1]):
        moment = base @ np.prod(uniform**powers, axis=1)
        assert abs(moment - 1 / np.prod(np.add(powers, 1))) < tolerance
    np.testing.assert_allclose(weights @ draws, 0, atol=1e-8)
    np.testing.assert_allclose(weights @ draws**2, np.pi**2 / 6, atol=1e-8)
    assert base @ phi(weights / base) <= proof.delta * (1 + 1e-9)


def replay(proof, utility, changed_utility, transitions, observed):
    """Check that the model fits `observed` under the certificate. Return both regimes' solutions."""
    params, weights = proof.params, proof.weights / proof.weights.sum()
    before, after = (
        solve(np.asarray(each(params)), transitions, params["beta"], proof.draws, weights)
        for each in (utility, changed_utility)
    )
    matched = (observed >= 1e-3) & (observed < observed.max(axis=1, keepdims=True))
    np.testing.assert_allclose(before[1][matched], observed[matched], rtol=0, atol=1e-7)
    return before, after
