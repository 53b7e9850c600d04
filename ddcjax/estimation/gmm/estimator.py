"""The generalised method of moments, and simulated minimum distance."""

import copy
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.data.labels import Labelled
from ddcjax.dynamic.equations import Equations, State
from ddcjax.errors import ConvergenceError, InputError, require_known
from ddcjax.estimation.fit import Fit, stamp_problem
from ddcjax.estimation.fitting import estimate
from ddcjax.estimation.gmm import matrices
from ddcjax.estimation.gmm.first_step import FirstStep
from ddcjax.estimation.gmm.inference import j_test
from ddcjax.estimation.linearisation import Layout, Linearisation, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.sampling.designs import Moments, NormalMoments, UnitWeights
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, Params, as_numbers
from ddcjax.runtime.tracing import Function, Stamped
from ddcjax_kernels.arrays import is_traced

Square = Float[Array, "moments moments"]

_WEIGHT, _COVARIANCE = "The weighting matrix", "The covariance of the moments"
# Up to this many estimated and varied parameters, forward derivatives compile and run quicker than reverse.
_FORWARD = (3, 16)


class GMM(AbstractProblem):
    """Minimise g'Wg, where g = `moments(p)` is a vector that should be near zero.

    For simulated minimum distance, return the observed moments less the simulated ones, and keep the
    random draws fixed. Standard errors, the J test and the bootstrap need `data` or `covariance`.

    Args:
        moments: A JAX function of the dict of all parameters. With `data` it is called as
            `moments(p, data)` and returns one row per unit, whose mean is g.
        weight: W as a matrix, its diagonal, or a file; or "identity", "diagonal" (inverse variances) or
            "optimal" (inverse covariance). Unless `covariance` is given, the last two take two steps.
        data: An array, a data frame, or a dict or tuple of arrays, with a row per independent unit.
        covariance: The covariance of g, already divided by the sample size: a matrix, its diagonal, or a
            file. It takes the place of the one that `data` implies.
        first_weight: W for the first of two steps. The default is the identity.
        simulations: Simulated observations per real one. The covariance is multiplied by 1 + 1/simulations.
        fixed_covariance: The uncertainty of fixed parameters that come from independent data: a dict of
            their variances, or a dict of dicts or a data frame of their covariances.
    """

    function: Function
    data: Any
    # The weight, or that of the first step. None is the identity.
    weight: Square | None
    given_covariance: Square | None
    inflation: Float[Array, ""]
    fixed_covariance: Float[Array, "uncertain uncertain"]
    # What a bootstrap redraws: how often each unit counts, or a shift in the moments.
    resampled: dict[str, Array]
    uncertain: tuple[str, ...] = eqx.field(static=True)
    second_step: str | None = eqx.field(static=True)
    free: Packing | None = eqx.field(static=True)

    def __init__(
        self,
        moments: Callable[..., Any],
        weight: Any = "identity",
        *,
        data: Any = None,
        covariance: Any = None,
        first_weight: Any = None,
        simulations: float | None = None,
        fixed_covariance: Any = None,
    ) -> None:
        self.function, self.data, self.free = Function(moments, "moments"), _as_data(data), None
        covariance = _labelled(covariance, _COVARIANCE)
        spread = self.given_covariance = _optional(covariance, _COVARIANCE)
        self.uncertain, self.fixed_covariance = matrices.named_covariance(fixed_covariance)  # type: ignore[assignment]
        if simulations is not None and not (
            np.ndim(simulations) == 0 and as_numbers(simulations, "simulations") > 0
        ):
            raise InputError(f"simulations must be a positive number, not {simulations!r}.")
        self.inflation = np.asarray(1.0 if simulations is None else 1 + 1 / simulations)  # type: ignore[assignment]

        rule = _rule(weight)
        estimated = rule in ("diagonal", "optimal")
        needs = {
            f"weight={rule!r}": estimated,
            "fixed_covariance": self.uncertain,
            "simulations": simulations,
        }
        for option, is_given in needs.items():
            if is_given and spread is None and data is None:
                raise InputError(f"{option} needs the moments' sampling error. Give data= or covariance=.")
        self.second_step = rule if estimated and spread is None else None
        if first_weight is not None and self.second_step is None:
            raise InputError(
                "first_weight is for two steps: weight='optimal' or 'diagonal', with data= alone."
            )
        if estimated and spread is not None:
            weight = matrices.inverse_covariance(self.inflation * _kept(spread, rule))
        elif rule is not None:
            weight = first_weight
        weight = _labelled(weight, _WEIGHT)
        if isinstance(weight, Labelled) and isinstance(covariance, Labelled):
            matrices.require_one_order(weight, covariance)
        self.weight = _optional(weight, _WEIGHT)

        if spread is not None:
            self.resampled = {"shift": np.zeros(len(spread))}  # type: ignore[dict-item]
        else:
            self.resampled = {} if data is None else {"units": np.ones(self._units)}  # type: ignore[dict-item]

    def _with(self, **changes: Any) -> "GMM":
        changed = copy.copy(self)
        for name, value in changes.items():
            object.__setattr__(changed, name, value)
        return changed

    def name(self) -> str:
        return "Two-step GMM" if self.second_step else "GMM"

    # Moments and weights.

    @property
    def _units(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def _contributions(self, params: Params) -> Array:
        found = self.function(params) if self.data is None else self.function(params, self.data)
        try:
            found = jnp.asarray(found, float)
        except (TypeError, ValueError):
            raise InputError(f"moments must return an array of numbers, not {found!r:.60}.") from None
        if self.data is None:
            if found.ndim > 1:
                raise InputError(
                    f"moments returned shape {found.shape}. Return a vector, or give data= for a row per unit."
                )
            return jnp.atleast_1d(found)
        if found.ndim not in (1, 2) or len(found) != self._units:
            raise InputError(
                f"moments returned shape {found.shape}. With data, return ({self._units}, moments): a row per unit."
            )
        return found.reshape(self._units, -1)

    def moments(self, params: Params) -> Float[Array, " moments"]:
        """The vector g."""
        found = self._contributions(params)
        if self.data is not None:
            found = jnp.average(found, axis=0, weights=self.resampled.get("units"))
        for what, matrix in ((_COVARIANCE, self.given_covariance), (_WEIGHT, self.weight)):
            if matrix is not None:
                matrices.require_size(matrix, len(found), what)
        return found + self.resampled.get("shift", 0)

    def moment_covariance(self, params: Params) -> Square | None:
        """The covariance of g, simulation error included, or None if it is not known."""
        if self.given_covariance is not None:
            return self.inflation * self.given_covariance
        if self.data is None:
            return None
        centred, counts = self._contributions(params) - self.moments(params), self.resampled["units"]
        return self.inflation * (centred.T * counts) @ centred / counts.sum() ** 2

    def weight_matrix(self, params: Params, state: State, size: int) -> Square:
        """W for `size` moments. With two steps, `state` holds the first step's estimates."""
        if self.second_step is None:
            return jnp.eye(size) if self.weight is None else self.weight
        assert self.free is not None
        spread = _kept(self.moment_covariance(params | self.free.unpack(state)), self.second_step)
        scale = jnp.sqrt(jnp.outer(jnp.diag(spread), jnp.diag(spread)))
        return jnp.linalg.inv(spread / scale) / scale

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        moments = self.moments(params)
        return moments @ self.weight_matrix(params, state, len(moments)) @ moments

    def expand(self, layout: Layout, point: Point, fixed: list[int]) -> dict[str, Any]:
        """g, W, the covariance of g, and its Jacobian in the estimates and in these fixed parameters."""
        size, positions = layout.free.size, np.array(fixed, int)

        def moments(move: Array) -> tuple[Array, Array]:
            moved = Point(
                point.free + move[:size], jnp.asarray(point.fixed).at[positions].add(move[size:]), point.state
            )
            return (self.moments(layout.params(moved)),) * 2

        jacobian, value = jax.jacfwd(moments, has_aux=True)(jnp.zeros(size + len(fixed)))
        params = layout.params(point)
        weight, spread = self.weight_matrix(params, point.state, len(value)), self.moment_covariance(params)
        return {"moments": value, "jacobian": jacobian, "weight": weight, "covariance": spread}

    # The first of two steps is a constraint, so that every analysis lets the weight move too.

    def estimating(self, free: Packing) -> "GMM":
        return self._with(free=free)

    def equations(self) -> Equations | None:
        if self.second_step is None:
            return None
        assert self.free is not None
        return FirstStep(self._with(second_step=None), self.free)

    def check(self, params: Params) -> None:
        assert self.free is not None
        start = {name: params[name] for name in self.free.names}
        fixed = {name: value for name, value in params.items() if name not in start}
        self.sampling_design().uncertain_positions(Packing.of(fixed))
        if is_traced((self, params)):
            return
        one_step = self._with(second_step=None)
        moments, _ = _evaluate(stamp_problem(one_step, params), params)
        if is_traced(moments):
            return
        if len(bad := np.flatnonzero(~np.isfinite(moments))):
            raise InputError(
                f"moments returned NaN or infinity at the starting values, at positions {bad[:12].tolist()}. "
                "Look for a log, root or division at zero, or change the start."
            )
        matrices.require_enough_moments(len(moments), self.free.size)
        if self.second_step is not None:
            try:
                params = estimate(one_step, start, fixed).all_params
            except ConvergenceError as error:
                raise ConvergenceError(f"The first of the two steps failed. {error}", error.result) from None
            spread = _evaluate(stamp_problem(one_step, params), params)[1]
            matrices.inverse_covariance(np.asarray(_kept(spread, self.second_step)))

    # Derivatives.

    def linearise(self, layout: Layout, point: Point) -> Linearisation:
        (params_at, varied), size = layout.varied(point), layout.free.size
        if self.second_step is not None or size > _FORWARD[0] or len(varied) > _FORWARD[1]:
            return super().linearise(layout, point)

        def gradient(varied: Array) -> tuple[Array, tuple[Array, Array]]:
            def along(direction: Array) -> tuple[Array, Array]:
                return jax.jvp(
                    lambda each: self.criterion(params_at(each), point.state), (varied,), (direction,)
                )

            value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(size, len(varied)))
            return slopes, (value, slopes)

        try:
            hessian, (value, slopes) = jax.jacfwd(gradient, has_aux=True)(varied)
        except (TypeError, InputError) as error:
            # A function with a custom_vjp has reverse derivatives only.
            if "custom_vjp" not in str(error):
                raise
            return super().linearise(layout, point)
        return Linearisation(value, slopes, hessian, point.state, jnp.zeros((len(varied), 0)))

    def approximate_hessian(self, layout: Layout, point: Point) -> Float[Array, "free varied"]:
        """2 G'W [G D], which gives Corollary 1 of Jørgensen (2021)."""
        found = self.expand(layout, point, list(range(layout.fixed.size)))
        return 2 * found["jacobian"][:, : layout.free.size].T @ found["weight"] @ found["jacobian"]

    # Sampling error.

    def statistics(self) -> dict[str, Array]:
        return self.resampled

    def observations(self) -> Any:
        return self.data

    def with_statistics(self, statistics: dict[str, Array]) -> "GMM":
        return self._with(resampled=dict(statistics))

    def sampling_design(self) -> Moments:
        fixed: dict[str, Any] = {"uncertain": self.uncertain, "fixed_covariance": self.fixed_covariance}
        if self.given_covariance is not None:
            return NormalMoments(self.inflation * self.given_covariance, **fixed)
        return Moments() if self.data is None else UnitWeights(self._units, **fixed)

    def covariance_kinds(self) -> tuple[str, ...]:
        if not self.resampled:
            return ("none", "efficient")
        return ("corrected", "sandwich") if self.uncertain else ("sandwich",)

    def covariance_parts(self, kind: str, layout: Layout, point: Point) -> dict[str, Array]:
        if kind == "none":
            return {}
        uncertain = self.sampling_design().uncertain_positions(layout.fixed) if kind == "corrected" else []
        found = self.expand(layout, point, uncertain)
        own, others = jnp.split(found["jacobian"], [layout.free.size], axis=1)
        weighted = own.T @ found["weight"]
        if kind == "efficient":
            return {"bread": weighted @ own}
        spread = found["covariance"] + (others @ self.fixed_covariance @ others.T if uncertain else 0)
        return {"bread": weighted @ own, "meat": weighted @ spread @ weighted.T}

    def notes(self, fit: Fit) -> list[str]:
        if not self.resampled:
            return [
                "Standard errors need data= or covariance=. If the weight is the inverse covariance of the "
                "moments, ask for the kind 'efficient'."
            ]
        if not fit.converged or np.any(fit.at_bound):
            return []
        try:
            return [j_test(fit).sentence()]
        except InputError as error:
            return [f"No J test. {error}"]


@compiled()
def _evaluate(stamped: Stamped[GMM], params: Params) -> tuple[Array, Array | None]:
    problem = stamped.open()
    return problem.moments(params), problem.moment_covariance(params)


def _kept(covariance: Any, rule: str | None) -> Any:
    """The part of a covariance that the rule inverts."""
    return covariance * np.eye(len(covariance)) if rule == "diagonal" else covariance


def _labelled(given: Any, what: str) -> Any:
    return given if given is None or is_traced(given) else matrices.as_matrix(given, what)


def _optional(given: Any, what: str) -> Any:
    if given is None:
        return None
    if is_traced(given):
        return given if jnp.ndim(given) == 2 else jnp.diag(jnp.atleast_1d(given))
    return matrices.semi_definite(given, what)


def _rule(weight: Any) -> str | None:
    """The name of the weighting rule, or None for a matrix or a file."""
    if weight is None:
        return "identity"
    if not isinstance(weight, str) or os.sep in weight or "." in weight:
        return None
    require_known(weight, ("identity", "diagonal", "optimal"), "weight")
    return weight


def _as_data(data: Any) -> Any:
    """`data` as a tree of arrays with one length. Integers stay integers, for they may be indices."""
    if data is None:
        return None
    if hasattr(data, "columns"):
        data = {name: data[name] for name in getattr(data, "column_names", data.columns)}

    def as_array(path: Any, leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf
        numbers = as_numbers(leaf, f"data{jax.tree_util.keystr(path)}")
        return numbers if np.asarray(leaf).dtype.kind == "f" else np.array(leaf)

    data = jax.tree.map_with_path(as_array, data, is_leaf=lambda node: isinstance(node, list))
    lengths = sorted({len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(data)})
    if len(lengths) != 1 or lengths[0] < 2:
        raise InputError(
            f"Every array in data needs one row per unit, and two or more: the lengths are {lengths}."
        )
    return data
