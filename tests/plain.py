"""Plain NumPy versions that share no code with the package, and random models to try them on."""

import numpy as np
from scipy.special import logsumexp, softmax

STRUCTURES = ("dense", "upper band", "lower band", "band", "triangular", "renewal", "breakdown", "low rank")


def solve(utility, transitions, beta):
    """Value and choice probabilities, by policy iteration on V itself."""
    value = np.zeros(len(utility))
    for _ in range(100):
        values = utility + beta * (transitions @ value).T
        probabilities = softmax(values, axis=1)
        moves = np.einsum("sa,ast->st", probabilities, transitions)
        step = np.linalg.solve(np.eye(len(value)) - beta * moves, value - logsumexp(values, axis=1))
        value = value - step
        if np.abs(step).max() < 1e-9 * (1 + np.abs(value).max()):
            return value, softmax(utility + beta * (transitions @ value).T, axis=1)
    raise AssertionError("The plain solver did not converge.")


def scores(features, transitions, beta, theta):
    """The choice probabilities, and the slopes of their logs in theta, for the utility features @ theta."""
    probabilities = solve(features @ theta, transitions, beta)[1]
    moves = np.einsum("sa,ast->st", probabilities, transitions)
    slopes = np.linalg.solve(
        np.eye(len(moves)) - beta * moves, np.einsum("sa,sak->sk", probabilities, features)
    )
    slopes = features + beta * np.einsum("ast,tk->sak", transitions, slopes - slopes[0])
    return probabilities, slopes - np.einsum("sa,sak->sk", probabilities, slopes)[:, None]


def estimate(features, transitions, beta, counts, theta):
    """Maximum likelihood by Fisher scoring, from a start that is close."""
    for _ in range(200):
        probabilities, slopes = scores(features, transitions, beta, theta)
        information = np.einsum("s,sa,sak,sal->kl", counts.sum(axis=1), probabilities, slopes, slopes)
        step = np.linalg.solve(information, np.einsum("sa,sak->k", counts, slopes))
        theta = theta + step
        if np.abs(step).max() < 1e-10:
            return theta
    raise AssertionError("The plain estimator did not converge.")


def derivative(function, x, step):
    """A central difference whose error is of fourth order in the step."""
    near, far = (function(x + each) - function(x - each) for each in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def stationary(probabilities, transitions):
    eigenvalues, vectors = np.linalg.eig(np.einsum("sa,ast->ts", probabilities, transitions))
    vector = vectors[:, np.argmax(eigenvalues.real)].real
    return vector / vector.sum()


def random_transitions(rng, structure, states=16, actions=2):
    offset = np.arange(states) - np.arange(states)[:, None]
    upper_band = (offset >= 0) & (offset <= 2)
    mask = {
        "upper band": upper_band,
        "lower band": upper_band.T,
        "band": (offset >= -2) & (offset <= 1),
        "triangular": offset >= 0,
        "renewal": upper_band,
        "breakdown": upper_band | (np.arange(states) == 0),
    }.get(structure, True)
    matrices = rng.uniform(0.1, 1, (actions, states, states)) * mask
    if structure == "renewal":
        matrices[-1] = matrices[-1, 0]
    if structure == "low rank":
        matrices = matrices[:, np.arange(states) % 3]
    return matrices / matrices.sum(axis=2, keepdims=True)


def bus_transitions(increments, convention, states=90):
    keep = np.zeros((states, states))
    for state in range(states):
        for step, count in enumerate(increments):
            keep[state, min(state + step, states - 1)] += count / sum(increments)
    restart = keep[0] if convention == "rust" else np.eye(states)[0]
    return np.stack([keep, np.tile(restart, (states, 1))])
