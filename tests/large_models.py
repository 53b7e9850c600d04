"""Machine replacement with persistent market conditions, at any size, as Kronecker or sparse transitions."""

from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import ddcjax as dj

TRUTH = {"RC": 9.0, "MC": 0.6, "demand": 0.3}
START = {"RC": 5.0, "MC": 0.1, "demand": 0.0}


def wear(states):
    keep, rows = np.zeros((states, states)), np.arange(states)
    for step, probability in enumerate((0.35, 0.6, 0.05)):
        np.add.at(keep, (rows, np.minimum(rows + step, states - 1)), probability)
    return keep


def market(states, persistence):
    """A birth-and-death chain on [-1, 1] whose autocorrelation is `persistence`, or more if it is long."""
    height = np.linspace(0, 1, states)
    up, down = min((1 - persistence) * (states - 1), 0.9) * np.array([1 - height, height])
    return np.diag(1 - up - down) + np.diag(up[:-1], 1) + np.diag(down[1:], -1)


def factors(shape):
    """For keeping and for replacing, one matrix per state variable: wear, then the markets."""
    keep = wear(shape[0])
    markets = [market(size, rho) for size, rho in zip(shape[1:], (0.98, 0.95, 0.9), strict=False)]
    return [keep, *markets], [np.tile(keep[0], (shape[0], 1)), *markets]


def sparse(shape):
    return [reduce(scipy.sparse.kron, map(scipy.sparse.csr_array, each)).tocsr() for each in factors(shape)]


def kronecker(shape):
    return [dj.transitions.Kronecker(*each) for each in factors(shape)]


class Utility(eqx.Module):
    age: np.ndarray
    demand: np.ndarray

    def __call__(self, p):
        keep = -p["MC"] * self.age * (1 + p["demand"] * self.demand)
        return jnp.stack([keep, jnp.full(len(keep), -p["RC"])], axis=1)


def utility(shape):
    age, *markets = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    return Utility(age.ravel(), sum(2 * each - 1 for each in markets).ravel())


def model(shape, form):
    return dj.Model(utility(shape), {"sparse": sparse, "kronecker": kronecker}[form](shape))


def counts(probabilities, seed=0):
    """Choices in twenty visits to every state."""
    replaced = np.random.default_rng(seed).binomial(20, np.asarray(probabilities)[:, 1])
    return np.column_stack([20 - replaced, replaced])
