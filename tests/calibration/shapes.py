"""A fit whose estimate is a known function of the fixed parameters. One program serves every shape."""

import jax.numpy as jnp
import numpy as np

import ddcjax as dj

DEFAULTS = {
    "x": 0.5,
    "y": 0.5,
    "z": [0.5, 0.5, 0.5],
    "polynomial": [0.0] * 6,
    "tilt": 0.0,
    "bowl": 0.0,
    "wave": 0.0,
    "bump": [0.0, 0.5, 0.5, 0.1],
    "jump": 0.0,
    "pole": 0.0,
    "hole": [2.0, 3.0],
}


def shape(p, xp=np):
    x, y, (height, bump_x, bump_y, width) = p["x"], p["y"], p["bump"]
    bowl = (x - 0.37) ** 2 + 2 * (y - 0.58) ** 2 + xp.sum((xp.asarray(p["z"]) - 0.3 * x - 0.2) ** 2)
    return (
        xp.polyval(xp.asarray(p["polynomial"]), x)
        + p["tilt"] * y
        + p["bowl"] * bowl
        + p["wave"] * xp.sin(9 * x) * xp.cos(7 * y)
        + height * xp.exp(-((x - bump_x) ** 2 + (y - bump_y) ** 2) / width**2)
        + p["jump"] * (x > 0.61)
        + p["pole"] / (x - 0.4321)
    )


def criterion(p):
    hole = (p["x"] > p["hole"][0]) & (p["x"] < p["hole"][1])
    gaps = p["theta"] - jnp.array([1.0, -2.0]) * shape(p, jnp)
    return gaps @ gaps * jnp.where(hole, jnp.nan, 1)


def polynomial(*coefficients):
    return [0.0] * (6 - len(coefficients)) + list(coefficients)


def fitted(bounds=None, **changes):
    return dj.estimate(dj.Problem(criterion), {"theta": np.zeros(2)}, DEFAULTS | changes, bounds=bounds)
