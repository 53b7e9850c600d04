"""Random models with wells and extreme scales, and their answers in 250-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np

exact = np.vectorize(Decimal, otypes=[object])


def _solve(matrix, vector):
    table = np.column_stack([matrix, vector])
    for row in range(len(table)):
        pivot = row + np.argmax(np.abs(table[row:, row]))
        table[[row, pivot]] = table[[pivot, row]]
        scaled = table[row] / table[row, row]
        table = table - np.outer(table[:, row], scaled)
        table[row] = scaled
    return table[:, -1]


def long_run(moves):
    """The stationary distribution, with each diagonal entry taken as what its row leaves."""
    with localcontext(prec=250):
        moves = exact(moves)
        system = (np.diag(moves.sum(axis=1)) - moves).T
        system[0] = Decimal(1)
        return _solve(system, exact(np.eye(len(moves))[0])).astype(float)


def solve(utility, transitions, beta):
    """The value function and logit probabilities, by policy iteration."""
    with localcontext(prec=250):
        utility, moves = exact(utility).T, exact(transitions)
        moves = Decimal(beta) * moves / moves.sum(axis=2, keepdims=True)
        identity = exact(np.eye(utility.shape[1]))
        value = 0 * identity[0]
        for _ in range(100):
            values = utility + moves @ value
            top = values.max(axis=0)
            weights = np.exp(np.maximum(values - top, Decimal(-2000)))
            total = weights.sum(axis=0)
            residual = value - top - np.array([each.ln() for each in total])
            if np.abs(residual).max() < Decimal("1e-25"):
                return value.astype(float), (weights / total).T.astype(float)
            value = value - _solve(identity - ((weights / total)[..., None] * moves).sum(axis=0), residual)
    raise AssertionError("The reference did not converge.")


def ladder(rng, states, depth):
    """A birth-and-death chain with three wells, and its stationary distribution by detailed balance."""
    height = depth * np.cos(6 * np.pi * np.linspace(0, 1, states) + np.pi) + rng.normal(size=states) / 4
    up = 0.4 / (1 + np.exp(np.diff(height)))
    down = 0.4 / (1 + np.exp(-np.diff(height)))
    moves = np.diag(up, 1) + np.diag(down, -1)
    shares = np.exp(height.min() - height)
    return moves + np.diag(1 - moves.sum(axis=1)), shares / shares.sum()


def islands(rng, states, leak):
    """Three dense sets of states that reach each other with chances near `leak`. No move enters state 0."""
    island = rng.permutation(states) % 3
    moves = rng.uniform(size=(states, states)) * np.where(island[:, None] == island, 1, leak)
    moves[:, 0] = 0
    return moves / moves.sum(axis=1, keepdims=True)
