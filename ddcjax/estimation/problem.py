"""What an estimator is: a criterion to minimise, perhaps subject to a fixed point."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.model import Model
from ddcjax.errors import InputError
from ddcjax.estimation.covariance import Sample, from_counts
from ddcjax.estimation.linearisation import Layout, Linearisation, Point, data_slopes, linearise
from ddcjax.estimation.search import Outcome, Settings, search
from ddcjax.runtime.packing import Packing, Params, as_params
from ddcjax.runtime.tracing import Function


class AbstractProblem(eqx.Module):
    """The base of every estimator. Only `criterion` is required; each analysis is built on these methods.

    Arrays are fields, so that new data needs no new compilation. Wrap a user's function in `Function`,
    and data that stays on the host in `HostOnly`.
    """

    # Whether the criterion is minus a log-likelihood.
    likelihood: ClassVar[bool] = False

    @abc.abstractmethod
    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        """What the estimate minimises. `state` solves `equations()`, and is empty if there are none."""

    def equations(self) -> Equations | None:
        """The fixed-point constraint."""
        return None

    def name(self) -> str:
        return type(self).__name__

    def estimating(self, free: Packing) -> "AbstractProblem":
        """The problem, once it is known which parameters are estimated."""
        return self

    # The data.

    def statistics(self) -> dict[str, Array]:
        """The arrays through which the data enter. Each is a sum over units."""
        return {}

    def with_statistics(self, statistics: dict[str, Array]) -> "AbstractProblem":
        """The same problem on other data, with any first stage estimated again. It must be traceable."""
        return self

    def sample(self) -> Sample | None:
        """The counts behind `statistics()`, unit by unit where they are known. Host only."""
        return None

    # The dynamic model, if there is one.

    def dynamic_model(self) -> Model | None:
        """The model that counterfactuals change."""
        return None

    def model_state(self, params: Params, state: State) -> State | None:
        """The root of that model's equations, if `state` already gives it."""
        return None

    # Checks, on the host.

    def check(self, params: Params) -> None:
        """Raise InputError unless the problem makes sense at these starting values."""

    def check_fixed(self, name: str, values: np.ndarray) -> None:
        """Raise InputError if a parameter may not take one of these values."""

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        """Bounds that hold whenever these parameters are estimated."""
        return {}

    # The numerical method.

    def initial_state(self, params: Params) -> State:
        equations = self.equations()
        return jnp.zeros(0) if equations is None else equations.initial(params)

    def linearise(self, layout: Layout, point: Point) -> Linearisation:
        return linearise(self, layout, point)

    def approximate_hessian(self, layout: Layout, point: Point) -> Float[Array, "free varied"]:
        """What stands in for `Linearisation.hessian` in `sensitivity(method="approximate")`."""
        raise InputError(f"method='approximate' is for GMM. For {self.name()}, use the default, 'exact'.")

    def search(self, layout: Layout, start: Point, settings: Settings) -> Outcome:
        """Find the estimate from a start that may be poor."""
        return search(self, layout, start, settings)

    def probe(self, params: Params) -> Any:
        """Run every user function once. The trace tells whether a compiled program can be reused."""
        problem, state = self.with_statistics(self.statistics()), self.initial_state(params)
        equations = problem.equations()
        return problem.criterion(params, state), None if equations is None else equations.residual(
            params, state
        )

    # Standard errors.

    def covariance_kinds(self) -> tuple[str, ...]:
        """The kinds of standard error on offer. The first is the default."""
        return ("hessian",)

    def covariance_parts(self, kind: str, layout: Layout, point: Point) -> dict[str, Array]:
        """The arrays that `covariance` needs besides the Hessian. It must be traceable."""
        return {} if kind == "hessian" else data_slopes(self, layout, point)

    def covariance(
        self, kind: str, hessian: np.ndarray, parts: dict[str, np.ndarray], statistics: dict[str, np.ndarray]
    ) -> np.ndarray:
        """The covariance of the estimates, on the host. Every array may have leading batch axes.

        `statistics` holds each estimate's own data, and is empty where that is the problem's.
        """
        return from_counts(kind, hessian, parts, self.sample(), statistics)

    def notes(self, fit: Any) -> list[str]:
        """Lines to print under a fit's table."""
        return []


class FixedPoint(Equations):
    """v = f(p, v), for any tree of arrays v."""

    function: Function
    start: Any

    def initial(self, params: Params) -> State:
        return ravel_pytree(self.start)[0]

    def reported(self, params: Params, state: State) -> Any:
        return ravel_pytree(self.start)[1](state)

    def residual(self, params: Params, state: State) -> State:
        image = self.function(params, self.reported(params, state))
        found, expected = (jax.tree.map(jnp.shape, tree) for tree in (image, self.start))
        if found != expected:
            raise InputError(f"fixed_point must return the shape of initial, {expected}, not {found}.")
        return state - ravel_pytree(image)[0]


class Problem(AbstractProblem):
    """Minimise `criterion(p)`; or `criterion(p, v)` subject to `v = fixed_point(p, v)`.

    `p` is the dict of all parameters. `initial` is where the search for `v` starts: an array, or a dict
    or tuple of arrays. The Hessian's standard errors hold if the criterion is minus a log-likelihood.
    """

    function: Function
    constraint: FixedPoint | None

    def __init__(
        self,
        criterion: Callable[..., Any],
        fixed_point: Callable[[Params, Any], Any] | None = None,
        initial: Any = None,
    ) -> None:
        if (fixed_point is None) != (initial is None):
            raise InputError("fixed_point and initial go together: give both or neither.")
        self.function, self.constraint = Function(criterion, "criterion"), None
        if fixed_point is not None:
            start = jax.tree.map(
                lambda leaf: as_params({"initial": leaf}, "Problem")["initial"],
                initial,
                is_leaf=lambda node: isinstance(node, list),
            )
            self.constraint = FixedPoint(Function(fixed_point, "fixed_point"), start)

    def equations(self) -> Equations | None:
        return self.constraint

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        more = () if self.constraint is None else (self.constraint.reported(params, state),)
        value = self.function(params, *more)
        if value is None or jnp.size(value) != 1:
            raise InputError(
                f"criterion must return one number, not {'None' if value is None else jnp.shape(value)}."
            )
        return jnp.asarray(value, float).reshape(())

    def notes(self, fit: Any) -> list[str]:
        return ["These standard errors hold only if the criterion is minus a log-likelihood."]
