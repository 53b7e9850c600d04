"""Certificates checked from their weighted points alone. Nothing here comes from ddcjax or JAX."""

import numpy as np
import scipy.optimize

GUMBEL_VARIANCE = np.pi**2 / 6


def action_values(utility, transitions, beta, value):
    return utility + beta * (transitions @ value).T


def choose(values, draws, weights):
    """Each state's choice probabilities, and the mean of the chosen action's shock."""
    best = [(row + draws).argmax(axis=1) for row in values]
    chosen = np.array([np.bincount(row, weights, values.shape[1]) for row in best])
    return chosen, np.array([draws[np.arange(len(draws)), row] @ weights for row in best])


def solve(utility, transitions, beta, draws, weights):
    """Policy iteration when the shocks take these values: the value function and choice probabilities."""
    value, chosen = np.zeros(len(utility)), None
    for _ in range(100):
        previous = chosen
        chosen, shock = choose(action_values(utility, transitions, beta, value), draws, weights)
        if previous is not None and np.abs(chosen - previous).max() < 1e-14:
            return value, chosen
        flow = np.sum(chosen * np.where(chosen > 0, utility, 0), axis=1) + shock
        chain = np.einsum("sa,ast->st", chosen, transitions)
        value = np.linalg.solve(np.eye(len(value)) - beta * chain, flow)
    raise AssertionError("policy iteration did not settle")


def logit_probabilities(utility, transitions, beta):
    value = np.zeros(len(utility))
    for _ in range(40):
        values = action_values(utility, transitions, beta, value)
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


def check_weights(proof, phi=hybrid, variance=GUMBEL_VARIANCE):
    """The tilted points keep the shocks' means and variances, and are within delta of the base points."""
    draws, base, weights = proof.draws, proof.base_weights, proof.weights
    assert base.min() > 0 and weights.min() >= 0
    np.testing.assert_allclose([base.sum(), weights.sum()], 1, rtol=1e-9)
    np.testing.assert_allclose(weights @ draws, 0, atol=1e-8)
    np.testing.assert_allclose(weights @ draws**2, variance, rtol=1e-8)
    assert base @ phi(weights / base) <= proof.delta * (1 + 1e-9)


def check_gumbel(proof, tolerance=1e-6):
    """The base points stand for independent Gumbel shocks."""
    # For a mean-zero Gumbel shock, exp(-exp(-u - gamma)) is uniform.
    uniform = np.exp(-np.exp(-np.maximum(proof.draws + np.euler_gamma, -50)))
    for powers in np.ndindex((3,) * uniform.shape[1]):
        moment = proof.base_weights @ np.prod(uniform**powers, axis=1)
        assert abs(moment - 1 / np.prod(np.add(powers, 1))) < tolerance


def matched(observed):
    return (observed >= 1e-3) & (observed < observed.max(axis=1, keepdims=True))


def replay(proof, utility, changed_utility, transitions, observed):
    """Check that the model fits `observed` under the certificate. Return both regimes' solutions."""
    params, weights = proof.params, proof.weights / proof.weights.sum()
    before, after = (
        solve(np.asarray(each(params)), transitions, params["beta"], proof.draws, weights)
        for each in (utility, changed_utility)
    )
    np.testing.assert_allclose(before[1][matched(observed)], observed[matched(observed)], rtol=0, atol=1e-7)
    return before, after


def static_welfare_bound(utility, changed_utility, observed, delta, sign):
    """The sharp hybrid bound at given utilities, for two actions and no future, from the convex dual.

    Any value of the dual lies outside the bound. It runs away inwards where no distribution fits.
    """
    thresholds = [each[:, 0] - each[:, 1] for each in (utility, changed_utility)]
    edges = np.unique(np.concatenate([*thresholds, np.linspace(-20, 20, 21)]))
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(edges)[:, None] / 2
    gap, lesser = np.meshgrid(edges[:-1, None] + half * (1 + nodes), np.arange(-4, 12, 0.25))
    draws = np.stack([lesser + np.maximum(-gap, 0), lesser + np.maximum(gap, 0)], axis=-1)
    density = np.exp(-np.sum(draws + np.euler_gamma + np.exp(-draws - np.euler_gamma), axis=-1))
    base, draws = (density * (half * weights).ravel()).ravel() / 4, draws.reshape(-1, 2)

    before, after = (each[:, None] + draws for each in (utility, changed_utility))
    gain = sign * (after.max(axis=2) - before.max(axis=2)).mean(axis=0)
    moments = np.vstack(
        [before.argmax(axis=2) - observed[:, 1:], draws.T, draws.T**2 - GUMBEL_VARIANCE, np.ones(len(base))]
    )

    def dual(unknowns):
        price, multipliers = np.exp(unknowns[0]), unknowns[1:]
        index = gain / price - multipliers @ moments
        ratio = np.where(index < 1, np.exp(np.minimum(index, 1)), np.e * index)
        spare = delta - base @ hybrid(ratio)
        misses = moments @ (base * ratio) - np.eye(len(moments))[-1]
        value = (base * ratio) @ gain + price * (spare - multipliers @ misses)
        return value, price * np.append(spare - multipliers @ misses, -misses)

    found = scipy.optimize.minimize(dual, np.zeros(1 + len(moments)), jac=True, options={"gtol": 1e-8})
    return sign * found.fun
