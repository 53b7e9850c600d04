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
        value = value - np.linalg.solve(np.eye(len(value)) - beta * moves, value - logsumexp(values, axis=1))
    return value, probabilities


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
