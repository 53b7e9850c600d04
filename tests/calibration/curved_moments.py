"""Three moments that two parameters cannot all match, so that exact and approximate measures differ."""

import numpy as np
from scipy.optimize import least_squares, root

FIXED = {"scale": 1.5, "shifts": np.array([0.2, -0.4])}
WEIGHT = np.array([1.0, 2.0, 0.5])


def moments(p, xp=np):
    a, b, shifts = p["a"], p["b"], p["shifts"]
    return xp.stack([xp.exp(a) - p["scale"], a * b + shifts[0] - 2, b**2 * p["scale"] - a - 1 + shifts[1]])


def target(p):
    return p["a"] * p["b"] + p["scale"] ** 2


def reestimate(**changes):
    """The estimates and the target, by SciPy with complex-step derivatives."""
    fixed = FIXED | changes

    def residuals(x):
        return np.sqrt(WEIGHT) * moments(fixed | {"a": x[0], "b": x[1]})

    def gradient(x):
        return [np.sum(residuals(x + 1e-30j * move) ** 2).imag / 1e-30 for move in np.eye(2)]

    # Comparing values finds a minimum to eight digits only. The root of the gradient gives the rest.
    a, b = root(gradient, least_squares(residuals, [0.5, 1.0]).x, tol=1e-14).x
    return {"a": a, "b": b, "target": target(fixed | {"a": a, "b": b})}
