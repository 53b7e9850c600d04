"""A state variable that moves by chance, whatever is chosen."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from ddcjax.data.labels import in_order
from ddcjax.data.names import label
from ddcjax.dynamic.checks import ROW_SUM_TOLERANCE
from ddcjax.errors import InputError, require_known
from ddcjax.runtime.packing import as_count, as_numbers
from ddcjax_kernels.arrays import is_traced


@dataclass(frozen=True, eq=False)
class Markov:
    """A finite Markov chain.

    Attributes:
        values: The distinct numbers, or labels, that the variable takes.
        matrix: Row i holds the chances of next period's values, given value i. A labelled data frame is put
            in the order of `values`.
    """

    values: Any
    matrix: Any

    def __post_init__(self) -> None:
        values = self.values if is_traced(self.values) else _checked_values(self.values)
        matrix = self.matrix if is_traced(self.matrix) else _checked_matrix(self.matrix, values)
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "matrix", matrix)

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def ar1(
        cls,
        rho: Any,
        sigma: Any,
        points: int,
        *,
        mean: Any = 0.0,
        method: str = "rouwenhorst",
        width: float = 3.0,
    ) -> "Markov":
        """A chain on evenly spaced points for x' - mean = rho (x - mean) + sigma e, with e standard normal.

        `rho`, `sigma` and `mean` may be traced, so the chain can be built inside a function of the parameters.

        Args:
            rho: The autocorrelation, between -1 and 1.
            sigma: The standard deviation of the innovation. That of x is sigma / sqrt(1 - rho^2).
            points: The number of values.
            mean: The long-run mean.
            method: "rouwenhorst" has the process's conditional mean and variance exactly, however persistent
                it is. "tauchen" gives each point the normal probability of the interval nearest to it.
            width: For "tauchen", how many standard deviations of x the points reach on each side.
        """
        require_known(method, ("rouwenhorst", "tauchen"), "method")
        points = as_count(points, "points", least=2)
        rho = _inside(rho, "rho", -1, 1, "between -1 and 1, or the process has no long run")
        sigma = _inside(sigma, "sigma", 0, np.inf, "a positive standard deviation")
        mean = _inside(mean, "mean", -np.inf, np.inf, "a finite number")
        width = _inside(width, "width", 0, np.inf, "a positive number of standard deviations")
        reach = (points - 1) ** 0.5 if method == "rouwenhorst" else width
        grid = np.linspace(-1, 1, points) * (reach / (1 - rho**2) ** 0.5)  # In units of sigma.
        matrix = _rouwenhorst(rho, points) if method == "rouwenhorst" else _tauchen(rho, grid)
        return cls(mean + sigma * grid, matrix)


def _inside(given: Any, name: str, low: float, high: float, meaning: str) -> Any:
    if is_traced(given):
        return given
    value = as_numbers(given, name)
    if value.shape or not low < value < high:
        raise InputError(f"{name} must be {meaning}; got {given!r}.")
    return float(value)


def _rouwenhorst(rho: Any, points: int) -> Float[Any, "points points"]:
    """The number that are on, among points - 1 switches that each stay as they are with chance (1 + rho) / 2."""
    xp: Any = jnp if is_traced(rho) else np
    stay, flip = (1 + rho) / 2, (1 - rho) / 2
    # Row i of each: the distribution of how many of i switches are on next period, if all are on, or all off.
    from_on, from_off = [xp.ones(1)], [xp.ones(1)]
    for _ in range(points - 1):
        from_on.append(xp.convolve(from_on[-1], xp.stack([flip, stay])))
        from_off.append(from_on[-1][::-1])
    return xp.stack([xp.convolve(on, off) for on, off in zip(from_on, reversed(from_off), strict=True)])


def _tauchen(rho: Any, grid: Any) -> Float[Any, "points points"]:
    xp, normal = (jnp, jax.scipy.special.ndtr) if is_traced(grid) else (np, scipy.special.ndtr)
    edges = (grid[1:] + grid[:-1]) / 2 - rho * grid[:, None]
    below, above = normal(edges), normal(-edges)
    zeros, ones = xp.zeros((len(grid), 1)), xp.ones((len(grid), 1))
    # Each interval is measured from its nearer tail, so that small chances keep their digits.
    from_below, from_above = (
        xp.diff(xp.hstack([zeros, below, ones])),
        -xp.diff(xp.hstack([ones, above, zeros])),
    )
    return xp.where(grid > rho * grid[:, None], from_above, from_below)


def _checked_values(given: Any) -> np.ndarray:
    values = np.array(given)
    if values.dtype.kind in "UO" and all(isinstance(each, str) for each in values.flat):
        values = values.astype(object)
    elif values.dtype.kind not in "iufb" or not np.isfinite(values).all():
        raise InputError(f"The values of a Markov chain must be finite numbers or text, not {given!r}.")
    if values.ndim != 1 or not len(values) or len(set(values.tolist())) < len(values):
        raise InputError("The values of a Markov chain must be a flat list that has each value once.")
    values.flags.writeable = False
    return values


def _checked_matrix(given: Any, values: Any) -> Float[np.ndarray, "values values"]:
    names = list(map(label, range(len(values)) if is_traced(values) else values.tolist()))
    what = "The matrix of a Markov chain"
    matrix = np.array(as_numbers(in_order(given, what, [names]), what))
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"{what} needs a row and a column for each of its {len(names)} values, but its shape is {matrix.shape}."
        )
    sums = matrix.sum(axis=1)
    bad = ~(np.abs(sums - 1) <= ROW_SUM_TOLERANCE) | (matrix < 0).any(axis=1)
    if bad.any():
        row = int(bad.argmax())
        fault = "has a negative entry" if (matrix[row] < 0).any() else f"sums to {sums[row]:.9g}"
        turned = np.allclose(matrix.sum(axis=0), 1) and matrix.min() >= 0
        remedy = "Its columns sum to one: transpose it." if turned else "Give chances that sum to one."
        raise InputError(f"In the matrix of a Markov chain, the row of value {names[row]} {fault}. {remedy}")
    matrix.flags.writeable = False
    return matrix
