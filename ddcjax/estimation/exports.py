"""A fit's criterion as plain functions, for other libraries' optimisers and samplers."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.errors import ConvergenceWarning, InputError, require_known, warn
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.newton.trust_region import evaluate
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Settings
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import as_numbers
from ddcjax.runtime.tracing import Stamped
from ddcjax_kernels.arrays import frozen, is_traced


class Objective:
    """The criterion of a fit at other estimates, with its fixed point solved at each call.

    Each method takes a dict like `fit.params`, or one vector in the order of `labels`. Fixed points
    are always solved from the fit's own, so an answer does not depend on the calls before it.

    Attributes:
        labels: The name of each entry of a vector.
        estimate: The fit's estimates, as a vector.
        bounds: (lower, upper) for each entry, as SciPy takes them.
    """

    def __init__(
        self, problem: Stamped[AbstractProblem], point: Point, layout: Layout, box: Settings
    ) -> None:
        self._problem, self._point, self._layout = problem, point, layout
        self._lower, self._upper = box.lower, box.upper
        self.labels, self.estimate = layout.free.labels, np.array(point.free)
        self.bounds = list(zip(self._lower.tolist(), self._upper.tolist(), strict=True))

    def value_and_gradient(self, params: Any) -> tuple[float, Any]:
        """The criterion and its gradient, which has the form of `params`.

        Where the criterion is undefined it is infinite, with a NaN gradient and a warning.
        """
        value, gradient, _ = self._evaluate(params)
        return value, self._layout.free.unpack(gradient) if isinstance(params, Mapping) else gradient

    def value(self, params: Any) -> float:
        return self._evaluate(params)[0]

    def hessian(self, params: Any) -> Float[np.ndarray, "free free"]:
        """The exact Hessian, in the order of `labels`."""
        return self._evaluate(params)[2]

    def _evaluate(self, params: Any) -> tuple[float, np.ndarray, np.ndarray]:
        point = self._point._replace(free=self._vector(params))
        value, gradient, hessian = map(np.array, _derivatives(self._problem, point, self._layout))
        if np.isfinite(value):
            return float(value), gradient, (hessian + hessian.T) / 2
        warn("The criterion is undefined, or its fixed point was not solved, at a trial.", ConvergenceWarning)
        return np.inf, gradient * np.nan, hessian * np.nan

    def _vector(self, params: Any) -> Any:
        free = self._layout.free
        if isinstance(params, Mapping):
            for name in params:
                require_known(name, free.names, "estimated parameter")
            for name, shape in zip(free.names, free.shapes, strict=True):
                if name not in params or np.shape(params[name]) != shape:
                    raise InputError(f"The parameters must include {name!r}, with the shape {shape}.")
            return free.pack(params)
        vector = jnp.asarray(params, float) if is_traced(params) else np.asarray(params, float)
        if vector.shape != (free.size,):
            raise InputError(
                f"The parameters must be a dict, or a vector of {free.size} numbers ({', '.join(free.labels)}); "
                f"got the shape {vector.shape}."
            )
        return vector

    def log_density(self, log_prior: Callable[[Any], Any] | None, scale: float) -> Callable[[Any], Array]:
        """See `Fit.log_density`."""
        factor = as_numbers(scale, "scale")
        if factor.ndim or not factor > 0:
            raise InputError(f"scale must be one positive number, not {scale}.")
        if log_prior is not None and not callable(log_prior):
            raise InputError(
                f"log_prior must be a function of the parameters, not a {type(log_prior).__name__}."
            )

        def density(params: Any) -> Float[Array, ""]:
            given = self._point._replace(free=self._vector(params))
            inside = jnp.all((given.free >= self._lower) & (given.free <= self._upper))
            point = given._replace(free=jnp.where(inside, given.free, self._point.free))
            value = _criterion.plain(self._problem, point, self._layout)
            value = -factor * jnp.where(inside & ~jnp.isnan(value), value, jnp.inf)
            return value if log_prior is None else value + log_prior(self._layout.params(given))

        return density


@compiled(2)
def _criterion(stamped: Stamped[AbstractProblem], point: Point, layout: Layout) -> Float[Array, ""]:
    problem, params = stamped.open(), layout.params(point)
    equations = problem.equations()
    if equations is None:
        return problem.criterion(params, point.state)
    state = equations.solve(params, point.state)
    return jnp.where(jnp.isnan(frozen(state)).any(), jnp.nan, problem.criterion(params, state))


@compiled(2)
def _derivatives(stamped: Stamped[AbstractProblem], point: Point, layout: Layout) -> tuple[Array, ...]:
    _, local, solved, _ = evaluate(stamped.open(), layout, point)
    return jnp.where(solved, local.criterion, jnp.nan), local.gradient, local.hessian
