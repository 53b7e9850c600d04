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

from ddcjax.dynamic.abstract import AbstractModel
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.transitions.estimated import EstimatedTransitions
from ddcjax.errors import InputError
from ddcjax.estimation.covariance import Sample
from ddcjax.estimation.linearisation import Layout, Linearisation, Point, data_slopes, linearise
from ddcjax.estimation.newton.trust_region import search
from ddcjax.estimation.sampling.designs import CountsByUnit, SamplingDesign
from ddcjax.estimation.search import Outcome, Settings
from ddcjax.runtime.packing import Packing, Params, as_params
from ddcjax.runtime.tracing import Function, owned


class AbstractProblem(eqx.Module):
    """The base of every estimator. Only `criterion` is required: every other member is an ability with a default.

    Arrays are fields, so that new data needs no new compilation. Wrap a user's function in `Function`,
    and data that stays on the host in `HostOnly`.
    """

    # Whether the criterion is minus a log-likelihood.
    likelihood: ClassVar[bool] = False
    # Whether the estimate is a minimum of the criterion along the constraint, and not the root of other conditions.
    minimises_criterion: ClassVar[bool] = True
    # Whether the estimator is defined by its algorithm, so that no other solver can stand in.
    own_algorithm: ClassVar[bool] = False
    # Promises that allow a quicker path. A subclass may break them, so it inherits none. "plain errors": the kind
    # "hessian", if offered, is the inverse Hessian, and every other kind takes the same `covariance_parts`.
    shortcuts: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.shortcuts = vars(cls).get("shortcuts", ())

    def __check_init__(self) -> None:
        # A problem owns its arrays, so that what the caller does to them later cannot change a fit.
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, owned(value))

    @abc.abstractmethod
    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        """What the estimate minimises. `state` solves `equations()`, and is empty if there are none."""

    def equations(self) -> Equations | None:
        """The fixed-point constraint."""
        return None

    def reports_state(self) -> bool:
        """Whether results show that fixed point and its multipliers. A mere step in the criterion is not shown."""
        return self.equations() is not None

    def name(self) -> str:
        return type(self).__name__

    def prepared(self, start: Params, fixed: Params) -> tuple["AbstractProblem", Params]:
        """The problem with its first stage estimated, and the start with any parameter that it adds."""
        return self, start

    def estimating(self, free: Packing) -> "AbstractProblem":
        """The problem, once it is known which parameters are estimated."""
        return self

    def at_estimate(self, params: Params, state: State) -> "AbstractProblem":
        """The problem at its estimate. A model with several solutions then keeps to this one. Traceable."""
        return self

    # The data.

    def statistics(self) -> dict[str, Array]:
        """The arrays through which the data enter. Each is a sum over units."""
        return {}

    def observations(self) -> Any:
        """The data as they were given, by which a store is recognised. Nothing here may depend on rounding."""
        return self.statistics()

    def with_statistics(self, statistics: dict[str, Array]) -> "AbstractProblem":
        """The same problem on other data, with any first stage estimated again. It must be traceable."""
        return self

    def sample(self) -> Sample | None:
        """The counts behind `statistics()`, unit by unit where they are known. Host only."""
        return None

    def sampling_design(self) -> SamplingDesign:
        """How `statistics()` would vary between samples, which gives errors and the bootstrap. Host only."""
        return SamplingDesign() if (sample := self.sample()) is None else CountsByUnit(sample=sample)

    # The dynamic model, if there is one.

    def dynamic_model(self) -> AbstractModel | None:
        """The model that counterfactuals change."""
        return None

    def model_state(self, params: Params, state: State) -> State | None:
        """The root of that model's equations, if `state` already gives it."""
        return None

    def estimated_transitions(self) -> EstimatedTransitions | None:
        """The estimate behind that model's transitions, if they are counted from the data."""
        return estimated_transitions(self.dynamic_model())

    def state_visits(self, params: Params, state: State) -> np.ndarray:
        """How often the data are in each state; with a horizon, at the first age. Host only."""
        raise InputError(f"{self.name()} keeps no counts of states for initial='data'. Give a distribution.")

    def target_for(self, target: Any, params: Params, state: State) -> Any:
        """A counterfactual's target, settled for that model and these data."""
        return target.for_model(self.dynamic_model(), lambda: self.state_visits(params, state))

    def simulated(
        self, params: Params, units: int, periods: int, initial: Any, seed: int
    ) -> "AbstractProblem | None":
        """The same estimator on a panel simulated from its model, if it needs more than that panel's counts."""
        return None

    def with_other_draws(self, seed: int) -> "AbstractProblem | None":
        """The same problem with other draws of the shocks, if it integrates over any."""
        return None

    def unobserved_types(self) -> int:
        return 1

    # Checks, on the host.

    def check(self, params: Params) -> None:
        """Raise InputError unless the problem makes sense at these starting values."""

    def diagnose(self, params: Params, state: State) -> None:
        """The criterion is not finite at these starting values. Raise InputError if an observation is to blame."""

    def cautions(self, params: Params, state: State, converged: bool) -> list[str]:
        """What a user must know of this estimate, or of why none was found."""
        return []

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

    def best_search(
        self, run: Callable[[Point], Outcome], layout: Layout, start: Point, settings: Settings
    ) -> tuple[Outcome, "AbstractProblem"]:
        """The best that `run`, the compiled `search`, finds from any start; and the problem with a record of them."""
        return run(start), self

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
        if kind == "hessian":
            return {}
        return data_slopes(self, self.statistics(), self.with_statistics, layout, point)

    def covariance(
        self, kind: str, hessian: np.ndarray, parts: dict[str, np.ndarray], statistics: dict[str, np.ndarray]
    ) -> np.ndarray:
        """The covariance of the estimates, on the host. Every array may have leading batch axes.

        `statistics` holds each estimate's own data, and is empty where that is the problem's.
        """
        return self.sampling_design().covariance(kind, hessian, parts, statistics)

    def notes(self, fit: Any) -> list[str]:
        """Lines to print under a fit's table."""
        return []


def estimated_transitions(model: Any) -> EstimatedTransitions | None:
    is_estimated = isinstance(model, Model) and isinstance(model.transitions, EstimatedTransitions)
    return model.transitions if is_estimated else None


class FixedPoint(Equations):
    """v = f(p, v), for any tree of arrays v."""

    function: Function
    start: Any

    @classmethod
    def of(cls, fixed_point: Callable[[Params, Any], Any] | None, initial: Any) -> "FixedPoint | None":
        """From the user's arguments, or None if there are none."""
        if (fixed_point is None) != (initial is None):
            raise InputError("fixed_point and initial go together: give both or neither.")
        if fixed_point is None:
            return None
        start = jax.tree.map(
            lambda leaf: as_params({"initial": leaf}, "the arguments")["initial"],
            initial,
            is_leaf=lambda node: isinstance(node, list),
        )
        return cls(Function(fixed_point, "fixed_point"), start)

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

    shortcuts = ("plain errors",)

    function: Function
    constraint: FixedPoint | None

    def __init__(
        self,
        criterion: Callable[..., Any],
        fixed_point: Callable[[Params, Any], Any] | None = None,
        initial: Any = None,
    ) -> None:
        self.constraint, self.function = FixedPoint.of(fixed_point, initial), Function(criterion, "criterion")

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
