"""Bounds over shock distributions at every point of a grid of fixed parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Float

from ddcjax.data.limits import GRID_POINTS
from ddcjax.distribution.batch.family import Batched, Family, Running, by_side, solve_blocks, status_names
from ddcjax.distribution.certificate import Certificate
from ddcjax.distribution.results import certificate_of, position_of, status_notes, warn_of_statuses
from ddcjax.distribution.search import SIDES, SOLVED
from ddcjax.errors import InputError, require_known
from ddcjax.numerics.box_search.surveys import tensor_grid
from ddcjax.numerics.cubics import Cubics
from ddcjax.numerics.roots import bracketed_roots
from ddcjax.runtime.display.datasets import OnGrid
from ddcjax.runtime.packing import as_numbers
from ddcjax.runtime.results import Result, live
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

BySide = dict[str, Float[np.ndarray, "*grid deltas"]]

_PRINTED_POINTS = 7


class GridBounds(Result):
    """Bounds over shock distributions along a grid. Arrays have the grid's axes, and then delta.

    Attributes:
        grid: The values of each varied parameter.
        lower, upper: The bounds. One that failed is NaN.
        baseline: The target under the base distribution at each point. `estimate` is that of the fit itself.
        price: `price[side]` is the derivative of the bound in delta.
        derivative: `derivative[side][fixed]`, for each varied parameter, with the model estimated again.
        status, params, divergence_used, moment_error, simulation_error: As in `DistributionBounds`.
        searched: `searched[side]` marks the bounds that took a search of their own.
        threshold: The conclusion whose frontier a study's report draws.
    """

    kind: ClassVar[str] = "distribution_bounds_grid"
    grid: dict[str, Float[np.ndarray, " values"]]
    delta: Float[np.ndarray, " deltas"]
    lower: Float[np.ndarray, "*grid deltas"]
    upper: Float[np.ndarray, "*grid deltas"]
    baseline: Float[np.ndarray, "*grid"]
    estimate: float
    divergence: str
    status: dict[str, np.ndarray]
    price: BySide
    derivative: dict[str, dict[str, np.ndarray]]
    params: dict[str, dict[str, np.ndarray]]
    divergence_used: BySide
    moment_error: BySide
    simulation_error: BySide
    searched: dict[str, np.ndarray]
    threshold: float | None = None
    family: Family | None = live()

    @property
    def converged(self) -> np.ndarray:
        """For each point and delta, whether both bounds converged."""
        return np.all([np.isin(self.status[side], SOLVED) for side in SIDES], axis=0)

    def certificate(self, delta: float, side: str, at: Mapping[str, float]) -> Certificate:
        """The distribution that attains one bound, at a point such as {"beta": 0.9}. It is solved again."""
        if not isinstance(at, Mapping) or at.keys() != self.grid.keys():
            raise InputError(f"at must give one value of each of {list(self.grid)}, not {at!r:.60}.")
        point = [axis[position_of(axis, at[name], name)] for name, axis in self.grid.items()]
        return certificate_at(self.family, np.array(point), delta, side)

    def frontier(self, threshold: float, side: str | None = None) -> Float[np.ndarray, "*grid"]:
        """At each point, the delta at which a bound reaches `threshold`: infinite if not by the largest.

        `side` is the bound that would overturn the conclusion. By default it is the one that faces the
        threshold from the fit's own estimate. The result is 0 where the base distribution overturns it already.
        It is a Hermite cubic in the root of delta, through the bounds and their prices.
        """
        if as_numbers(threshold, "threshold").ndim:
            raise InputError("threshold must be one number.")
        side = self._facing(threshold, side)
        sign, (sizes, order) = 1 if side == "upper" else -1, np.unique(self.delta, return_index=True)
        value, price = (
            each.reshape(-1, len(self.delta)).T[order[sizes > 0]]
            for each in (getattr(self, side), self.price[side])
        )
        if not len(value):
            raise InputError("A frontier needs bounds at a positive delta.")
        root = np.sqrt(np.append(0, sizes[sizes > 0]))
        excess = sign * (np.vstack([self.baseline.ravel(), value]) - threshold)
        slope = 2 * sign * root[1:, None] * price
        # The price at zero is infinite, so the first piece is a parabola.
        slope = np.vstack([2 * (excess[1] - excess[0]) / root[1] - slope[0], slope])
        reached = (~(excess < 0)).argmax(axis=0)
        piece, columns = np.maximum(reached - 1, 0), np.arange(len(reached))
        cubics = np.array(Cubics.through(root, excess, slope))[:, piece, columns]

        def evaluate(rows: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = Cubics(*cubics[:, rows])
            return own(t), own.first + t * (2 * own.second + 3 * t * own.third)

        share, gap = bracketed_roots(evaluate, np.full(len(piece), 0.5), 1e-10)
        found = np.where(np.isnan(gap), np.nan, (root[piece] + share * np.diff(root)[piece]) ** 2)
        found = np.where(excess[0] >= 0, 0.0, np.where((excess < 0).all(axis=0), np.inf, found))
        return found.reshape(self.baseline.shape)

    def _facing(self, threshold: float, side: str | None) -> str:
        if side is None and np.isnan(self.estimate):
            raise InputError("The base distribution does not fit, so say which side: 'lower' or 'upper'.")
        side = side or ("upper" if threshold > self.estimate else "lower")
        require_known(side, SIDES, "side")
        return side

    def on_grid(self) -> list[OnGrid]:
        others = self._named("lower", "upper", "converged", "price", "derivative", "simulation_error")
        return [
            OnGrid(self.grid | {"delta": self.delta}, {}, others),
            OnGrid(self.grid, {}, self._named("baseline")),
        ]

    def title(self) -> str:
        return (
            f"Bounds over shock distributions ({self.divergence} divergence) at {self.baseline.size:,} values "
            f"of {', '.join(self.grid)}"
        )

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {side: getattr(self, side) for side in SIDES}
        columns |= {f"{side} status": self.status[side] for side in SIDES}
        columns |= {f"d({side})/d(delta)": self.price[side] for side in SIDES}
        columns |= {f"d({side})/d({by})": self.derivative[side][by] for side in SIDES for by in self.grid}
        columns |= {f"{side} simulation error": self.simulation_error[side] for side in SIDES}
        index = pd.MultiIndex.from_product([*self.grid.values(), self.delta], names=[*self.grid, "delta"])
        return pd.DataFrame({name: array.ravel() for name, array in columns.items()}, index)

    def summary(self) -> "pd.DataFrame":
        points = np.unique(np.linspace(0, self.baseline.size - 1, _PRINTED_POINTS).round().astype(int))
        return self.to_frame().iloc[
            np.add.outer(points * len(self.delta), range(len(self.delta))).ravel(), :4
        ]

    def notes(self) -> list[str]:
        shown = [f"{_PRINTED_POINTS} points are shown; to_frame() has all."]
        return [*shown * (self.baseline.size > _PRINTED_POINTS), *status_notes(self.status)]

    def _line(self) -> tuple[str, np.ndarray, np.ndarray]:
        """The one parameter that varies, its sorted values, and their order."""
        varied = [name for name, axis in self.grid.items() if len(axis) > 1] or [*self.grid][:1]
        if len(varied) > 1:
            raise InputError("Bounds can be plotted along one parameter. Use to_frame().")
        order = np.argsort(self.grid[varied[0]])
        return varied[0], self.grid[varied[0]][order], order

    def plot(self) -> "Figure":
        """The bounds at each delta, against the varied parameter."""
        from ddcjax.runtime.display.figures import panels

        name, x, order = self._line()
        lower, upper = (getattr(self, side).reshape(len(x), -1)[order] for side in SIDES)
        with panels() as (figure, (axis,)):
            axis.plot(
                x, self.baseline.ravel()[order], color="black", linewidth=0.8, label="base distribution"
            )
            for column in np.argsort(self.delta):
                (line,) = axis.plot(x, lower[:, column], label=f"delta = {self.delta[column]:g}")
                axis.plot(x, upper[:, column], color=line.get_color())
                axis.fill_between(x, lower[:, column], upper[:, column], color=line.get_color(), alpha=0.1)
            # Welfare grows like 1 / (1 - beta), which would flatten the rest of its curve.
            if (lower > 0).all() and upper.max() > 50 * np.median(upper):
                axis.set_yscale("log")
            axis.set(xlabel=name, ylabel="target")
            axis.legend()
        return figure

    def plot_frontier(self, threshold: float, side: str | None = None) -> "Figure":
        """The values of the parameter and of delta for which the target stays on its side of `threshold`."""
        from ddcjax.runtime.display.figures import panels

        (name, x, order), top = self._line(), self.delta.max()
        frontier = self.frontier(threshold, side).ravel()[order]
        relation = ">" if self._facing(threshold, side) == "lower" else "<"
        with panels() as (figure, (axis,)):
            label = f"target {relation} {threshold:g} for every distribution"
            axis.fill_between(x, 0, np.minimum(frontier, top), alpha=0.2, linewidth=0, label=label)
            axis.plot(x, np.where(np.isinf(frontier), np.nan, frontier), label="breakdown frontier")
            axis.set(xlabel=name, ylabel="delta", ylim=(0, top))
            axis.legend()
        return figure


def certificate_at(family: Family | None, point: np.ndarray, delta: float, side: str) -> Certificate:
    require_known(side, SIDES, "side")
    if family is None:
        raise InputError("A certificate is solved on demand, and a stored result has no model. Recompute it.")
    delta = float(family.delta[position_of(family.delta, delta, "delta")])
    bound = family.bound(point, delta, side) if np.isfinite(point).all() else None
    if bound is None or (certificate := certificate_of(bound, delta, side)) is None:
        raise InputError(f"The {side} bound at delta = {delta:g} has no certificate there. See `status`.")
    return certificate


def grid_axes(grid: Any) -> dict[str, np.ndarray]:
    """The user's grid, checked as far as it can be without a model."""
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(
            "The grid must be a dict of fixed parameters and their values, such as {'beta': [0.9, 0.95]}."
        )
    axes = {name: np.atleast_1d(as_numbers(each, f"The values of {name!r}")) for name, each in grid.items()}
    for name, axis in axes.items():
        if axis.ndim != 1 or not axis.size:
            raise InputError(f"The values of {name!r} must be a list of numbers, not of shape {axis.shape}.")
    shape = tuple(map(len, axes.values()))
    GRID_POINTS.check(int(np.prod(shape, dtype=object)), f"A grid of shape {shape}")
    return axes


def bounds_on_grid(
    search: Batched, axes: dict[str, np.ndarray], delta: np.ndarray, running: Running
) -> GridBounds:
    family, shape = search.family(axes, delta), tuple(map(len, axes.values()))
    found = solve_blocks(family, tensor_grid(list(axes.values())), running)
    found = {name: array.reshape(shape + array.shape[1:]) for name, array in found.items()}
    plain = ("price", "divergence_used", "moment_error", "simulation_error", "searched")
    result = GridBounds(
        grid=axes,
        delta=delta,
        **by_side(found["value"]),  # type: ignore[arg-type]
        baseline=found["baseline"],
        estimate=float(search.baseline()),
        divergence=search.divergence.name,
        status=status_names(found["status"]),
        **{name: by_side(found[name]) for name in plain},  # type: ignore[arg-type]
        derivative={
            side: dict(zip(axes, np.moveaxis(each, -1, 0), strict=True))
            for side, each in by_side(found["derivative"], -2).items()
        },
        params={side: family.params.unpack(each) for side, each in by_side(found["params"], -2).items()},
        family=family,
        fingerprint=digest(family.fingerprint, delta, list(axes), list(axes.values())),
    )
    warn_of_statuses(result.status, result.upper - result.lower, result.simulation_error)
    return result
