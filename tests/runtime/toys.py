"""The smallest problems that exercise the runtime."""

import types
from functools import cache

import jax
import numpy as np

import ddcjax as dj

NOTEBOOK = """
import equinox as eqx, jax.numpy as jnp, numpy as np
import ddcjax as dj

age = np.arange(8.0)

class Cost(eqx.Module):
    curve: np.ndarray
    name: str = eqx.field(static=True)

    def __call__(self, p):
        return p[self.name] * self.curve

cost = Cost(age, "MC")

def utility(p):
    return -jnp.stack([cost(p), jnp.full(8, p["RC"])], axis=1)

keep = np.diag([0.4] * 7 + [1.0]) + np.diag([0.6] * 7, 1)
model = dj.Model(utility, np.stack([keep, np.tile(keep[0], (8, 1))]), ("keep", "replace"))
counts = np.column_stack([[95, 90, 72, 55, 40, 22, 12, 6], [3, 7, 12, 17, 20, 18, 15, 14]])
targets = {"ratio": lambda p: p["RC"] / p["MC"]}
"""


@cache
def notebook():
    """A dynamic model whose code, as in a notebook, is in no file that another process could import."""
    module = types.ModuleType("__main__")
    exec(NOTEBOOK, vars(module))
    module.fit = dj.estimate(dj.NFXP(module.model, module.counts), {"RC": 3.0, "MC": 0.2}, {"beta": 0.9})
    return module


def line_fit(slope=2.0, **options):
    """Its estimate is x = slope * a."""
    return dj.estimate(
        dj.Problem(lambda p: (p["x"] - slope * p["a"]) ** 2), {"x": 0.0}, {"a": 1.0}, **options
    )


def line_grid(points):
    return {"a": np.linspace(0, 1, points)}


def stored_sweep(path, points):
    jax.config.update("jax_compilation_cache_dir", str(path.parent / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    fit = line_fit()
    dj.sweep(fit, line_grid(points), store=path)


def squares(start, stop):
    index = np.arange(start, stop)
    return {"square": index**2.0, "odd": index % 2 == 1, "pair": np.column_stack([index, -index])}


def assert_same(found, expected, tolerance=0):
    pairs = zip(*(jax.tree.leaves(each) for each in (found, expected)), strict=True)
    for one, other in pairs:
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)
