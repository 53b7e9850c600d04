"""The smallest problems that exercise the runtime."""

import resource
import types
from contextlib import contextmanager
from functools import cache

import jax
import numpy as np

import ddcjax as dj
from ddcjax.estimation.batch.anchors import GridTask
from ddcjax.runtime.parallel.blocks import run_blocks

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


def stored_squares(path, count, block, moment, pipe):
    """Run into a store, speak up on reaching the point `moment`, and wait to be killed."""

    def announcing(start, stop):
        if start <= moment < stop:
            pipe.send(start)
        return squares(start, stop)

    run_blocks(announcing, count, block, identity="one", store=path)
    pipe.recv()


def stored_sweep(path, points, moment, pipe):
    """The same for a sweep."""
    compute = GridTask.__call__

    def announcing(task, start, stop):
        if task.grid.size == points and start <= moment < stop:
            pipe.send(start)
        return compute(task, start, stop)

    GridTask.__call__ = announcing
    dj.sweep(line_fit(), line_grid(points), store=path)
    pipe.recv()


@contextmanager
def full_disk(size):
    """Writes past `size` bytes of any file fail, as they do when a disk is full."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def squares(start, stop):
    index = np.arange(start, stop)
    return {"square": index**2.0, "odd": index % 2 == 1, "pair": np.column_stack([index, -index])}


def assert_same(found, expected, tolerance=0):
    pairs = zip(*(jax.tree.leaves(each) for each in (found, expected)), strict=True)
    for one, other in pairs:
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)


def shared_work():
    """A sweep and a bootstrap of one moment, each of many blocks."""
    problem = dj.GMM(lambda p, data: data ** p["a"] - p["x"] ** 3, data=np.linspace(1, 2, 30)[:, None])
    fit = dj.estimate(problem, {"x": 1.0}, {"a": 1.0})
    return {"sweep": dj.sweep(fit, line_grid(20_000)), "draws": dj.bootstrap(fit, replicates=5000)}
