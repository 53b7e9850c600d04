"""A linear model with instruments, whose GMM estimates have closed forms in plain NumPy."""

import jax.numpy as jnp
import numpy as np

START, FIXED, UNITS = {"slopes": np.zeros(2)}, {"known": 0.5}, 400


def sample(seed=0):
    """y = x0 - 2 x1 + 0.5 x2 + a heteroskedastic error, with five instruments."""
    rng = np.random.default_rng(seed)
    z, error = rng.normal(size=(UNITS, 5)), rng.normal(size=UNITS)
    x = z @ (np.eye(5, 3) + 0.3) + 0.5 * error[:, None] + rng.normal(size=(UNITS, 3))
    return {"y": x @ [1, -2, 0.5] + error * (0.5 + np.abs(z[:, 0])), "x": x, "z": z}


def by_unit(p, data):
    return data["z"] * (data["y"] - data["x"] @ jnp.append(p["slopes"], p["known"]))[:, None]


def jacobian(data):
    return -data["z"].T @ data["x"] / UNITS


def closed_form(data, weight, known=0.5, counts=None):
    """The slopes, the mean of the moments and its covariance."""
    share = np.ones(UNITS) / UNITS if counts is None else counts / UNITS
    z, x, y = data["z"], data["x"][:, :2], data["y"] - known * data["x"][:, 2]
    zx, zy = (z.T * share) @ x, (z.T * share) @ y
    slopes = np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ zy)
    rows = z * (y - x @ slopes)[:, None]
    return slopes, share @ rows, np.cov(rows.T, aweights=share, ddof=0) / UNITS


def two_steps(data, known=0.5, counts=None):
    weight = np.linalg.inv(closed_form(data, np.eye(5), known, counts)[2])
    return closed_form(data, weight, known, counts)
