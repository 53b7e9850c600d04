"""Criteria with many minima, and their branches by small Newton steps in plain NumPy."""

import jax.numpy as jnp
import numpy as np

import ddcjax as dj


def centre(p):
    return p["drift"] @ p["g"] + p["bend"] @ p["g"] ** 2


def criterion(p):
    """A lattice of wells in a bowl. The lattice drifts with g, and tilts until its wells empty."""
    u = p["t"] / p["size"] - centre(p)
    return -jnp.cos(u).sum() + 0.02 * u @ u + p["twist"] * u[0] * u[1] + u @ p["tilt"] @ p["g"]


def random_fit(seed):
    rng = np.random.default_rng(seed)
    fixed = {
        "g": np.zeros(2),
        "drift": rng.normal(size=(2, 2)) * rng.choice([1, 10, 40]),
        "bend": rng.normal(size=(2, 2)) * rng.choice([0, 3, 10]),
        "tilt": rng.normal(size=(2, 2)) * rng.choice([0.1, 0.6]),
        "twist": rng.uniform(-0.03, 0.03),
        "size": 10.0 ** rng.choice([-5, 0, 4], 2),
    }
    return dj.estimate(
        dj.Problem(criterion), {"t": 2 * np.pi * rng.integers(-1, 2, 2) * fixed["size"]}, fixed
    )


def along_lines(fit, goals, steps=1500):
    """The estimates at each goal, from g = 0, and the share of the way at which the minimum vanished."""
    p = {name: np.asarray(value) for name, value in fit.fixed.items()}
    u, ended = np.tile(fit.params["t"] / p["size"], (len(goals), 1)), np.full(len(goals), np.inf)
    for share in np.linspace(0, 1, steps + 1):
        before = u
        for _ in range(4):
            (a, b), c = np.cos(u.T) + 0.04, p["twist"]
            slope = np.sin(u) + 0.04 * u + c * u[:, ::-1] + share * goals @ p["tilt"].T
            u = u - (np.column_stack([b, a]) * slope - c * slope[:, ::-1]) / (a * b - c**2)[:, None]
        lost = (
            (a <= 0)
            | (a * b <= c**2)
            | (np.abs(slope).max(axis=1) > 1e-4)
            | (abs(u - before).max(axis=1) > 0.3)
        )
        ended = np.where(lost, np.minimum(ended, share), ended)
        u = np.where(np.isfinite(ended)[:, None], before, u)
    return (u + goals @ p["drift"].T + goals**2 @ p["bend"].T) * p["size"], ended
