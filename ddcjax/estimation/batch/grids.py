"""Grids of fixed parameters."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ddcjax.data.limits import GRID_POINTS
from ddcjax.errors import InputError
from ddcjax.estimation.fit import Fit
from ddcjax.runtime.packing import as_numbers


class Grid:
    """The product of lists of values for some fixed parameters. The last one varies fastest."""

    def __init__(
        self, base: Float[np.ndarray, " fixed"], positions: list[int], axes: list[np.ndarray]
    ) -> None:
        self.base, self.positions, self.axes = base, positions, axes
        self.shape = tuple(map(len, axes))
        self.size = math.prod(self.shape)

    @classmethod
    def of(cls, fit: Fit, given: Any) -> "Grid":
        """A checked grid, from the user's dict of names and values."""
        if not isinstance(given, Mapping) or not given:
            raise InputError(
                "The grid must be a dict of fixed parameters and their values, such as {'beta': [0.9, 0.95]}."
            )
        positions, axes = [], []
        for label, values in given.items():
            if label in fit.params:
                raise InputError(f"{label!r} is estimated in this fit. Only a fixed parameter can be varied.")
            positions.append(fit.layout.fixed.position(label, "fixed parameter"))
            axes.append(np.atleast_1d(as_numbers(values, f"The values of {label!r}")))
            if axes[-1].ndim != 1 or not axes[-1].size:
                raise InputError(
                    f"The values of {label!r} must be a list of numbers, not of shape {axes[-1].shape}."
                )
            fit.problem.check_fixed(label, axes[-1])
        grid = cls(np.asarray(fit.point.fixed), positions, axes)
        GRID_POINTS.check(grid.size, f"A grid of shape {grid.shape}")
        return grid

    def points(self, index: Int[np.ndarray, " points"]) -> Float[np.ndarray, "points fixed"]:
        """All the fixed parameters at these flat positions."""
        points = np.tile(self.base, (len(index), 1))
        for position, axis, along in zip(
            self.positions, self.axes, np.unravel_index(index, self.shape), strict=True
        ):
            points[:, position] = axis[along]
        return points

    def describe(self, index: int, names: Iterable[str]) -> str:
        """The point at this flat position, in words."""
        places = zip(names, self.axes, np.unravel_index(index, self.shape), strict=True)
        return ", ".join(f"{name} = {axis[at]:.10g}" for name, axis, at in places)

    def thinned(self, most: int) -> "Grid":
        """A sorted grid of at most `most` of these points, evenly spread."""
        axes = [np.unique(axis) for axis in self.axes]
        for done, index in enumerate(np.argsort([len(axis) for axis in axes])):
            count = min(len(axes[index]), max(1, int(most ** (1 / (len(axes) - done)) + 1e-9)))
            axes[index] = axes[index][np.linspace(0, len(axes[index]) - 1, count).round().astype(int)]
            most //= count
        return Grid(self.base, self.positions, axes)

    def with_axis(self, index: int, values: np.ndarray) -> "Grid":
        return Grid(self.base, self.positions, [*self.axes[:index], values, *self.axes[index + 1 :]])

    def merged(self, other: "Grid", index: int) -> tuple["Grid", Int[np.ndarray, " points"]]:
        """The union with a grid that differs in one axis, and where its points are among these and then those."""
        axis = np.append(self.axes[index], other.axes[index])
        own, others = np.split(np.arange(self.size + other.size), [self.size])
        rows = np.concatenate([own.reshape(self.shape), others.reshape(other.shape)], index)
        return self.with_axis(index, np.sort(axis)), rows.take(np.argsort(axis), index).ravel()
