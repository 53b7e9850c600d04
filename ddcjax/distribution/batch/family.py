"""A target's bounds as a function of a point: some fixed parameters, or a redrawing of the data."""

import abc
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from ddcjax.distribution.search import FAILED, SIDES, STATUSES, Bound, Search, nested_bounds
from ddcjax.errors import ConvergenceError
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.parallel.blocks import Arrays, Identity, check_options, run_blocks
from ddcjax.runtime.parallel.devices import power_of_two
from ddcjax.runtime.tracing import digest

Point = Float[np.ndarray, " coordinates"]
Points = Float[np.ndarray, "points coordinates"]

#: What a batch keeps of each `Bound`, besides its status, derivative and parameters.
NUMBERS = ("value", "price", "divergence_used", "moment_error", "simulation_error")
# A search gives these to fewer digits than its value, so they cannot tell whether a store is its own.
_ROUGH = (*NUMBERS[1:], "derivative", "params", "searched")
_LEAF = 32


class Running(NamedTuple):
    """Where a batch runs and is kept. Each is as in `sweep`."""

    store: str | Path | None = None
    executor: Executor | None = None
    progress: bool | None = None


class Family(abc.ABC):
    """The bounds at each `delta`, at any point.

    An engine must write `search_at`, and then every point is a separate search. To solve points together it
    overrides `prepare`, `solve` and `bound`. It is sent to workers by cloudpickle.

    Attributes:
        params: The layout of the parameters that each bound reports.
        varied: How many derivatives each bound has: one for each coordinate, or none.
    """

    def __init__(self, delta: np.ndarray, params: Packing, varied: int, fingerprint: str) -> None:
        self.delta, self.params, self.varied, self.fingerprint = delta, params, varied, fingerprint

    @abc.abstractmethod
    def search_at(self, point: Point) -> Any:
        """The search that a separate call would make. Its bounds should carry their `derivative`.

        It raises `ConvergenceError` where there is none, as when the model cannot be estimated.
        """

    def block(self) -> int:
        """How many points are solved, sent to a worker and stored as one."""
        return 1

    def identity(self, store: Any, points: Points) -> Identity:
        """What a store of these points is known by."""
        return Identity(digest(self.fingerprint, self.delta, points), rough=_ROUGH)

    def prepare(self, points: Points) -> None:  # noqa: B027
        """Do once whatever all the blocks of these points share. Later points lie among them."""

    def bound(self, point: Point, delta: float, side: str) -> Bound:
        """One bound again, with its certificate."""
        sizes = self.delta[self.delta <= delta]
        return nested_bounds(self.search_at(point), sizes, side)[int(sizes.argmax())]

    def blank(self, count: int) -> Arrays:
        """The results of points that all failed. Each array but "baseline" has axes (points, deltas, sides)."""
        shape = (count, len(self.delta), len(SIDES))
        return {name: np.full(shape, np.nan) for name in NUMBERS} | {
            "status": np.full(shape, STATUSES.index(FAILED), np.int8),
            "searched": np.zeros(shape, bool),
            "derivative": np.full((*shape, self.varied), np.nan),
            "params": np.full((*shape, self.params.size), np.nan),
            "baseline": np.full(count, np.nan),
        }

    def solve(self, points: Points) -> Arrays:
        """Every bound at these points, laid out as by `blank`. "searched" marks those that took a search."""
        found = self.blank(len(points))
        for row, point in enumerate(points):
            self.search_into(found, row, self.search_if_any(point), self.everywhere)
        return found

    @property
    def everywhere(self) -> Bool[np.ndarray, "deltas sides"]:
        return np.ones((len(self.delta), len(SIDES)), bool)

    def search_if_any(self, point: Point) -> Any:
        try:
            return self.search_at(point)
        except ConvergenceError:
            return None

    def search_into(
        self, found: Arrays, row: int, search: Search | None, wanted: Bool[np.ndarray, "deltas sides"]
    ) -> None:
        """Search for the `wanted` bounds at one point, and put them in this row of `found`."""
        if search is None:
            return
        found["baseline"][row] = search.baseline()
        for column, side in enumerate(SIDES):
            (sizes,) = np.nonzero(wanted[:, column])
            for size, bound in zip(sizes, nested_bounds(search, self.delta[sizes], side), strict=True):
                self.put(found, (row, size, column), bound)
                found["searched"][row, size, column] = True

    def put(self, found: Arrays, at: tuple[Any, ...], bound: Bound) -> None:
        for name in NUMBERS:
            found[name][at] = getattr(bound, name)
        found["status"][at] = STATUSES.index(bound.status)
        found["derivative"][at] = np.nan if bound.derivative is None else bound.derivative
        found["params"][at] = self.params.pack(bound.params) if bound.params else np.nan


class Batched(Search, Protocol):
    """A search whose bounds can be had at many points."""

    def family(self, axes: Mapping[str, Any], delta: np.ndarray) -> Family:
        """The bounds as these fixed parameters move among these values. It raises if one may not."""

    def replicates(self, delta: np.ndarray, count: int, seed: int) -> tuple[Family, Points]:
        """The bounds as the data move, and `count` draws from the data's sampling distribution."""


class _Task:
    def __init__(self, family: Family, points: Points) -> None:
        self.family, self.points = family, points

    def __call__(self, first: int, last: int) -> Arrays:
        return self.family.solve(self.points[first:last])

    def block(self) -> int:
        return self.family.block()


def solve_blocks(family: Family, points: Points, running: Running, prepare: bool = True) -> Arrays:
    """`family.solve` in blocks: on every device or on an executor, in memory or into a store."""
    identity = family.identity(running.store, points)
    check_options(running.store, identity, len(points), running.executor)
    if prepare:
        family.prepare(points)
    task = _Task(family, points)
    return run_blocks(task, len(points), task.block, label="Bounding", identity=identity, **running._asdict())


def by_side(array: np.ndarray, axis: int = -1) -> dict[str, np.ndarray]:
    return dict(zip(SIDES, np.moveaxis(array, axis, 0), strict=True))


def status_names(codes: np.ndarray) -> dict[str, np.ndarray]:
    return by_side(np.array(STATUSES)[codes])


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """This root is the same on every machine, as the signs of eigenvectors are not."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def normal_points(count: int, dimension: int, seed: int) -> Points:
    """Standard normal draws, in the order of a k-d tree, so that each block holds neighbours."""

    def ordered(points: Points) -> list[Points]:
        if len(points) <= _LEAF or not dimension:
            return [points]
        points = points[np.argsort(points[:, points.std(axis=0).argmax()])]
        half = power_of_two(len(points) - 1)
        return ordered(points[:half]) + ordered(points[half:])

    return np.concatenate(ordered(np.random.default_rng(seed).standard_normal((count, dimension))))
