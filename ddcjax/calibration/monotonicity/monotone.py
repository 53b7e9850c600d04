"""Monotonicity in the discount factor, for given choice probabilities (Lau 2024, sections 4.1 and 4.2)."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ddcjax.calibration.monotonicity.linear_utility import Weigh, project
from ddcjax.calibration.monotonicity.recovered_utility import Dependence, expand, recover
from ddcjax.calibration.monotonicity.result import UTILITY, Monotonicity
from ddcjax.calibration.monotonicity.signs import Curves, Series, judge
from ddcjax.data.labels import positions
from ddcjax.dynamic.checks import check_beta
from ddcjax.dynamic.model import BellmanEquations, Model
from ddcjax.dynamic.solution import require_model, solve
from ddcjax.errors import ConvergenceError, InputError
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.gmm import matrices
from ddcjax.estimation.two_step.ccp import CCP
from ddcjax.estimation.two_step.first_stage import TwoStepProblem
from ddcjax.numerics.box_search.surveys import spaced
from ddcjax.runtime.packing import Packing, Params, as_count, as_numbers, as_params
from ddcjax.runtime.tracing import digest

Table = Float[np.ndarray, "actions states"]

_BETA, _POINTS = (0.0, 0.9999), 129


def monotonicity(
    fit: Fit,
    box: Mapping[str, Any] | None = None,
    *,
    reference: str | int | None = None,
    points: int = _POINTS,
) -> Monotonicity:
    """Whether utility, recovered from choice probabilities that stay put, rises or falls with beta.

    The probabilities are the first stage of a `CCP` or `NPL` fit, and else the fitted model's. If utility
    is linear in the estimated parameters, each gets a verdict too. That verdict is about the minimum-distance
    estimate, which is the fit's own only for `CCP(method="distance")`.

    Args:
        fit: An estimate of a dynamic model with no last period.
        box: {"beta": (lower, upper)}. The default is 0 to 0.9999.
        reference: The action whose utility is taken from the model. The default is that of a
            minimum-distance fit, or else the last action.
        points: The size of the grid of beta.
    """
    require_fit(fit)
    fit.stamped()
    problem: Any = fit.problem
    model = problem.dynamic_model()
    if model is None:
        raise InputError(
            f"monotonicity is for one dynamic model, and {fit.estimator} has none. Use interval_bounds or sweep."
        )
    _require_stationary(model)
    betas, weight = _grid(box, points), None
    own = isinstance(problem, CCP) and problem.method == "distance"
    if own:
        if reference is not None and model.action_index(reference) != problem.reference:
            raise InputError(
                f"This fit's reference action is {model.actions[problem.reference]!r}. For another, "
                "estimate again with CCP(..., reference=)."
            )
        reference, weight = problem.reference, problem.weight
    if isinstance(problem, TwoStepProblem):
        probabilities, source = np.asarray(problem.first_stage_probabilities), "the first stage"
    else:
        probabilities, source = (
            np.asarray(solve(model, fit.all_params).choice_probabilities),
            "the fitted model",
        )
    inversion = _Inversion(model, probabilities, fit.params, fit.fixed, reference, betas)
    weigh = inversion.precision(np.asarray(problem.counts)) if isinstance(weight, str) else _weigher(weight)
    caution = (
        f"The parameters are minimum-distance estimates with equal weights, not {fit.estimator} estimates: "
        "for those, use interval_bounds or sweep."
    )
    return inversion.answer(
        weigh, [f"The choice probabilities are those of {source}."], [caution] * (not own)
    )


def monotonicity_from_probabilities(
    model: Model,
    probabilities: Any,
    box: Mapping[str, Any] | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    reference: str | int | None = None,
    weight: Any = None,
    points: int = _POINTS,
) -> Monotonicity:
    """`monotonicity` with no fit.

    Args:
        model: It gives the transitions, the shocks and the reference action's utility.
        probabilities: Choice probabilities by (state, action), or a file of them.
        box, reference, points: As in `monotonicity`.
        params: The parameters to fit by minimum distance, at the values that set the reference's utility.
        fixed: The model's other parameters.
        weight: The distance's weighting matrix or its diagonal, with rows as in `CCP`. The default is the identity.
    """
    require_model(model)
    _require_stationary(model)
    params, fixed = as_params(params or {}, "params"), as_params(fixed or {}, "fixed")
    if both := sorted(params.keys() & fixed.keys()):
        raise InputError(
            f"{both[0]!r} is in both params and fixed. A parameter is either estimated or fixed."
        )
    shape = (model.n_states, len(model.actions))
    labelled = matrices.as_matrix(probabilities, "probabilities", shape)
    table = labelled.arranged(positions(model.n_states), [model.actions]).values
    if table.shape != shape or table.min() < 0 or np.abs(table.sum(axis=1) - 1).max() > 1e-6:
        raise InputError(
            f"probabilities must have the shape (states, actions) = {shape}, and rows that sum to one."
        )
    if weight is not None:
        weight = matrices.semi_definite(weight, "The weighting matrix")
        matrices.require_size(weight, table.size - len(table), "The weighting matrix")
    inversion = _Inversion(model, table, params, fixed, reference, _grid(box, points))
    return inversion.answer(_weigher(weight), [], [])


def _require_stationary(model: Model) -> None:
    if not isinstance(model, Model):
        raise InputError("monotonicity is for one dynamic model. Use interval_bounds or sweep.")
    model.require_standard("monotonicity")
    if model.horizon is not None or not isinstance(model.equations(), BellmanEquations):
        raise InputError("monotonicity is for a model with no last period. Use interval_bounds or sweep.")


def _grid(box: Any, points: int) -> Float[np.ndarray, " points"]:
    box = {"beta": _BETA} if box is None else box
    if not isinstance(box, Mapping) or list(box) != ["beta"]:
        raise InputError(
            "The box must give the range of beta alone, such as {'beta': (0.7, 0.95)}. For other parameters, "
            "use interval_bounds or sweep."
        )
    ends = as_numbers(box["beta"], "The range of 'beta'")
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"The range of 'beta' must be (lower, upper), with lower below upper, not {ends}.")
    check_beta(ends)
    share = spaced(as_count(points, "points", 3))
    return ends[0] * (1 - share) + ends[1] * share


def _weigher(weight: Any) -> Weigh:
    weight = np.ones(1) if weight is None else np.asarray(weight)
    return lambda x: weight[:, None] * x if weight.ndim == 1 else (weight @ x + weight.T @ x) / 2


def _same(first: Any, second: Any) -> bool:
    return bool(np.abs(first - second).max(initial=0) <= 1e-10 * np.abs(first).max(initial=0))


class _Inversion:
    """A model at given parameters, with the choice probabilities that its utility must explain."""

    def __init__(
        self,
        model: Model,
        probabilities: np.ndarray,
        free: Params,
        fixed: Params,
        reference: Any,
        betas: np.ndarray,
    ) -> None:
        self.model, self.betas, self.probabilities = model, betas, probabilities.T
        self.params = {"beta": betas.mean(), **fixed, **free}
        self.free = Packing.of({name: value for name, value in free.items() if name != "beta"})
        if UTILITY in self.free.names:
            raise InputError(f"The result uses the name {UTILITY!r}. Rename that parameter.")
        self.reference = len(model.actions) - 1 if reference is None else model.action_index(reference)
        self.available: Bool[np.ndarray, "actions states"] = model.check(self.params).T
        self._check_probabilities()
        self.utility, self.rest = self._primitives(self.params)
        self.corrections = self.rest[0]
        if not np.isfinite(self.corrections).all():
            raise ConvergenceError("The choice probabilities could not be inverted under these shocks.")
        utility, rest = self._primitives(self.params | {"beta": 0.5 * self.params["beta"] + 0.123})
        if not _same(self.rest, rest) or not _same(self.utility[self.reference], utility[self.reference]):
            raise InputError(
                "The transitions, the shocks or the reference action's utility depend on beta, so the formulas "
                "for monotonicity do not apply. Use interval_bounds or sweep."
            )
        self.reads_beta = not _same(self.utility, utility)

    def _check_probabilities(self) -> None:
        actions, there = self.model.actions, self.available[self.reference]
        if not there.all():
            raise InputError(
                f"The reference action {actions[self.reference]!r} is not available in state {there.argmin()}. "
                "Set reference= to one that always is."
            )
        if len(wrong := np.argwhere(self.available != (self.probabilities > 0))):
            action, state = wrong[0]
            raise InputError(
                f"{actions[action]!r} has probability {self.probabilities[action, state]:g} in state {state}. It must "
                "be positive just where the action is available: smooth the frequencies, as a logit first stage does."
            )

    def _primitives(self, params: Params) -> tuple[Table, Float[np.ndarray, "2 actions states"]]:
        """Utility; and the corrections, stacked with a trace of the transitions."""
        with np.errstate(divide="ignore"):
            corrections = self.model.shocks.bind(params).corrections(np.log(self.probabilities))
        probe = np.random.default_rng(0).random(self.model.n_states)
        moves = [operator.mv(probe) for operator in self.model.operators(params)]
        utility = np.where(self.available, np.asarray(self.model.flow_utility(params)).T, 0)
        return utility, np.where(self.available, np.array([corrections, moves]), 0)

    def precision(self, counts: Float[np.ndarray, "states actions"]) -> Weigh:
        """The inverse variance of the observed log-odds."""
        shares, visits = (
            np.delete(self.probabilities, self.reference, 0)[..., None],
            counts.sum(axis=1)[:, None],
        )

        def weigh(x: np.ndarray) -> np.ndarray:
            gaps = x.reshape(*shares.shape[:2], -1)
            return (visits * shares * (gaps - np.sum(shares * gaps, axis=0))).reshape(x.shape)

        return weigh

    def _terms(self) -> tuple[Float[np.ndarray, "free actions states"], str]:
        """What each estimated parameter multiplies in utility; or nothing, and the reason."""
        nothing, centre = np.zeros((0, *self.available.shape)), np.asarray(self.free.pack(self.params))
        if not self.free.size:
            return nothing, ""
        if self.reads_beta:
            return nothing, "utility depends on beta itself"
        slopes = jax.jit(jax.jacfwd(lambda x: self.model.flow_utility(self.params | self.free.unpack(x))))(
            centre
        )
        terms = np.where(self.available, np.asarray(slopes).T, 0)
        step = np.maximum(np.abs(centre), 0.1) * np.random.default_rng(0).uniform(1.5, 3, len(centre))
        for move in (step, -step, step * (-1) ** np.arange(len(step))):
            try:
                utility, rest = self._primitives(self.params | self.free.unpack(centre + move))
            except InputError:
                return nothing, "the model is not defined at all their values"
            if not _same(self.rest, rest):
                return nothing, "the transitions or the shocks depend on them, and are held at the estimates"
            if not _same(self.utility + np.tensordot(move, terms, 1), utility):
                return nothing, "utility is not linear in them"
        return terms, ""

    def _rows(self, array: np.ndarray) -> np.ndarray:
        """The last two axes, (actions, states), as the rows of the distance."""
        kept = np.delete(np.where(self.available, array, 0), self.reference, axis=-2)
        return kept.reshape(*array.shape[:-2], -1)

    def _fitted(
        self, terms: np.ndarray, recovered: Curves, series: Series, weigh: Weigh
    ) -> tuple[Curves, Series | None] | None:
        """The minimum-distance estimates on the grid, and the series of their derivative if it has one."""
        own = terms[:, self.reference]
        # A constant added to one action's utility comes back in the others' whatever beta is, unless one ends.
        still = (np.abs(own).max(axis=1) if self.model.terminal else np.ptp(own, axis=1)) == 0
        value, slope, noise = (each[:, 1:] for each in recovered)
        moving = ~still[:, None, None]
        design = Curves(*map(self._rows, (terms - value, -slope * moving, noise * moving)))
        value, slope, noise = (each[:, 0] for each in recovered)
        found = project(
            design, Curves(*map(self._rows, (value - self.corrections - self.utility, slope, noise))), weigh
        )
        if found is None:
            return None
        curves = found.curves._replace(value=found.curves.value + self.free.pack(self.params))
        weights = np.insert(found.operator.reshape(len(own), -1, own.shape[1]), self.reference, 0, axis=1)
        return curves, series.combined(weights.reshape(len(own), -1)) if still.all() else None

    def _conditions(self, flow: np.ndarray, dependence: Dependence) -> dict[str, bool]:
        model, periods = self.model, dependence.periods[self.available]
        renewal = dependence.renewal[self.reference]
        restart, margin = model.operators(self.params)[self.reference].mv(flow)[0], 1e-13 * np.abs(flow).max()
        found = {
            "finite dependence": periods.min() >= 0,
            "one-period dependence": periods.min() >= 0 and periods.max() <= 1,
            "terminal reference": model.actions[self.reference] in model.terminal,
            "renewal reference": renewal,
            "renewal to the best state": renewal and not model.terminal and restart >= flow.max() - margin,
            "renewal to the worst state": renewal and not model.terminal and restart <= flow.min() + margin,
        }
        return {name: bool(holds) for name, holds in found.items()}

    def answer(self, weigh: Weigh, remarks: list[str], on_parameters: list[str]) -> Monotonicity:
        model, reference, betas = self.model, self.reference, self.betas
        transitions, (terms, reason) = model.operators(self.params), self._terms()
        flow = self.utility[reference] + self.corrections[reference]
        recovered = recover(transitions, reference, np.vstack([flow, terms[:, reference]]), betas)
        curves = Curves(*(np.where(self.available, each[:, 0], 0) for each in recovered))
        if not np.isfinite(curves).all():
            raise ConvergenceError(
                "The reference action's value could not be solved. Lower the upper end of beta."
            )
        series, dependence = expand(transitions, reference, flow, self.available)
        words, proofs = judge(curves, series, betas)

        def by_state(array: np.ndarray, otherwise: Any) -> Params:
            return {UTILITY: np.swapaxes(np.where(self.available, array, otherwise), -1, -2)}

        verdict, proved = by_state(words, "unavailable"), by_state(proofs, True)
        value, slope = by_state(curves.value - self.corrections, -np.inf), by_state(curves.slope, np.nan)
        fitted = self._fitted(terms, recovered, series, weigh) if len(terms) else None
        if fitted is not None:
            arrays = (*fitted[0][:2], *judge(*fitted, betas))
            for results, array in zip((value, slope, verdict, proved), arrays, strict=True):
                results.update(self.free.unpack(array))
            remarks = remarks + on_parameters
        elif self.free.size:
            reason = reason or "the recovered utilities do not identify them at every beta"
            remarks = [*remarks, f"The parameters get no verdict: {reason}. Use interval_bounds or sweep."]
        return Monotonicity(
            verdict=verdict,
            proved=proved,
            grid={"beta": betas},
            value=value,
            derivative={name: {"beta": each} for name, each in slope.items()},
            dependence=dependence.periods.T,
            conditions=self._conditions(flow, dependence),
            renewal=tuple(np.compress(dependence.renewal, model.actions).tolist()),
            actions=model.actions,
            reference=model.actions[reference],
            remarks=tuple(remarks),
            fingerprint=digest(betas, value, reference),
        )
