"""A model stated as moment conditions on its unobserved shocks."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.data.labels import in_order
from ddcjax.distribution.moments.groups import ByGroup
from ddcjax.distribution.moments.indicators import Thresholds
from ddcjax.distribution.restrictions import finite_group
from ddcjax.dynamic.shocks import Shocks
from ddcjax.errors import InputError, require_known
from ddcjax.runtime.packing import as_numbers, as_params
from ddcjax.runtime.tracing import Function

MomentFunction = Callable[[Array, Mapping[str, Any]], Any]


class Block(NamedTuple):
    """The moments that one function returns. `data` is None for moments that are held against zero."""

    function: MomentFunction
    kind: str
    size: int
    data: Float[np.ndarray, " size"] | None


def wrap(function: Any, role: str) -> MomentFunction:
    """A user's function whose failures are explained, and whose edits are noticed by compiled code."""
    return function if isinstance(function, Thresholds) else Function(function, role)


class MomentModel:
    """Moment conditions E[g(u, p)] on shocks u whose distribution is only roughly known.

    A moment function takes one vector of shocks and the dict of parameters, and returns an array.
    `equalities` and `inequalities` (which mean ≤) each take a function, whose mean is held against zero;
    a pair `(function, data)`, whose mean is held against `data`; or a list of those.

    Args:
        shocks: the base distribution, with its dimension, such as `Gumbel(3)`.
        equilibrium: equalities that define some parameters, such as Bellman equations. They are ordinary
            equalities unless an analysis is given `form="mpec"`.
        start: the parameters that may vary, at values that roughly fit the moments.
        fixed: parameters and arrays that never vary.
        bounds: `(lower, upper)` for any of the parameters in `start`.
        covariance: the sampling covariance of all `data`, equalities first. Confidence sets need it.
        invariance: "symmetric", "exchangeable", "cyclic" or "dihedral", or a list of such names and of
            matrices. The distribution must be unchanged by the finite group that they generate.
    """

    def __init__(
        self,
        shocks: Shocks,
        *,
        equalities: Any = None,
        inequalities: Any = None,
        equilibrium: Any = None,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        covariance: Any = None,
        invariance: Any = None,
    ) -> None:
        if not isinstance(shocks, Shocks):
            raise InputError(f"shocks must be a distribution such as shocks.Normal(2), not {shocks!r}.")
        self.start, self.fixed = (
            as_params({} if start is None else start, "start"),
            as_params({} if fixed is None else fixed, "fixed"),
        )
        if both := sorted(self.start.keys() & self.fixed.keys()):
            raise InputError(f"{both} are in both start and fixed. Keep each parameter in one.")
        self.shocks, self.dimension = shocks, shocks.resolve_dimension()
        self.bounds = {name: self._checked_bounds(name, pair) for name, pair in (bounds or {}).items()}
        kinds = {"equalities": equalities, "inequalities": inequalities, "equilibrium": equilibrium}
        if isinstance(shocks, ByGroup):
            if invariance is not None:
                raise InputError("Shocks that differ by group take no invariance. Leave one of the two out.")
            kinds["equalities"] = [[] if equalities is None else equalities, [shocks.keeps_shares]]
        self.blocks = [block for kind, given in kinds.items() for block in self._blocks(given, kind)]
        self.covariance = None if covariance is None else self._checked_covariance(covariance)
        self.group = None if invariance is None else finite_group(invariance, shocks)

    @property
    def data(self) -> Float[np.ndarray, " data"]:
        """The data moments, in the order of `covariance`."""
        return np.concatenate([np.zeros(0), *(each.data for each in self.blocks if each.data is not None)])

    def with_data(self, data: Any, covariance: Any = None) -> "MomentModel":
        """This model with other data moments, in the order of `data`. The covariance is kept unless given."""
        data, model, used = as_numbers(data, "data"), copy.copy(self), 0
        if data.shape != self.data.shape:
            raise InputError(f"The model has {len(self.data)} data moments, but data has shape {data.shape}.")
        model.blocks = list(self.blocks)
        for index, block in enumerate(self.blocks):
            if block.data is not None:
                model.blocks[index] = block._replace(data=data[used : used + block.size])
                used += block.size
        model.covariance = self.covariance if covariance is None else self._checked_covariance(covariance)
        return model

    def shape_of(self, function: Any, what: str) -> tuple[int, ...]:
        """The shape of what `function` returns, with a clear error where it cannot be called."""
        # A new lambda each time, since JAX would answer for a known function from its cache.
        return jax.eval_shape(
            lambda *arguments: _as_array(function(*arguments), what),
            np.zeros(self.dimension),
            self.start | self.fixed,
        ).shape

    def _blocks(self, given: Any, kind: str) -> list[Block]:
        if given is None:
            return []
        role = f"A function in {kind}"
        if callable(given):
            shape = self.shape_of(wrap(given, role), role)
            return [Block(wrap(given, role), kind, int(np.prod(shape)), None)]
        if not isinstance(given, list | tuple):
            raise InputError(
                f"{kind} takes a function, a pair (function, data) or a list of those: {given!r}."
            )
        if len(given) == 2 and callable(given[0]) and not _holds_function(given[1]):
            if kind == "equilibrium":
                raise InputError("Equilibrium conditions are held against zero. Put data in equalities.")
            shape = self.shape_of(wrap(given[0], role), role)
            data, size = as_numbers(given[1], f"The data in {kind}"), int(np.prod(shape))
            if data.shape not in (shape, (size,)) and not data.size == size == 1:
                raise InputError(
                    f"A function in {kind} returns shape {shape}, but its data have shape {data.shape}. "
                    "Give one number for each moment."
                )
            return [Block(wrap(given[0], role), kind, size, data.ravel())]
        return [block for each in given for block in self._blocks(each, kind)]

    def _checked_bounds(self, name: str, pair: Any) -> tuple[np.ndarray, np.ndarray]:
        require_known(name, self.start, "parameter in bounds")
        value = self.start[name]
        try:
            lower, upper = (
                np.broadcast_to(np.asarray(default if end is None else end, float), value.shape)
                for end, default in zip(pair, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise InputError(f"bounds[{name!r}] must be (lower, upper), in the shape of the start.") from None
        if not np.all((lower <= value) & (value <= upper) & (lower < upper)):
            raise InputError(f"The bounds of {name!r}, {pair!r}, must be an interval that holds its start.")
        return lower, upper

    def _checked_covariance(self, covariance: Any) -> np.ndarray:
        covariance = in_order(covariance, "covariance")
        matrix, count = np.atleast_2d(as_numbers(covariance, "covariance")), len(self.data)
        if matrix.shape != (count, count):
            raise InputError(f"The model has {count} data moments, but covariance has shape {matrix.shape}.")
        slack = 1e-9 * np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
            raise InputError("covariance must be symmetric and positive semidefinite.")
        return matrix

    def __repr__(self) -> str:
        count = sum(block.size for block in self.blocks)
        return f"MomentModel({self.shocks!r}, {count} moments, parameters {list(self.start)})"


def _as_array(value: Any, what: str) -> Array:
    try:
        return jnp.asarray(value).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must return one array of numbers, not a {type(value).__name__}.") from None


def _holds_function(given: Any) -> bool:
    return callable(given) or (isinstance(given, list | tuple) and any(map(_holds_function, given)))
