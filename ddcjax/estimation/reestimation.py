"""A fit as a function of its fixed parameters and its data, evaluated at many points.

Sweeps, bootstraps, Monte Carlo studies and interval bounds all go through `Reestimator`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.errors import ConvergenceWarning, ValidityWarning, warn
from ddcjax.estimation.correction import correct
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.fitting import run_search
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Outcome, Settings, Status
from ddcjax.estimation.targets import Targets, not_finite
from ddcjax.runtime.blocks import Arrays, lanes_for
from ddcjax.runtime.compiling import SMALL, compiled
from ddcjax.runtime.mapping import by_point, map_in_groups
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.tracing import Stamped, digest, stamp
from ddcjax_kernels.linear import combine

Analysis = Stamped[tuple[Targets, AbstractProblem]]

# Points to a call of the compiled program, at which the host's share of the time no longer shows.
_BLOCK = 512
# A step's largest array holds about this many copies of the state: its tangents, under each action.
_STATE_COPIES = 8


def stamp_targets(
    fit: Fit, given: Any, problem: Stamped[AbstractProblem]
) -> tuple[Analysis, Packing, tuple[int, ...]]:
    """Targets and problem ready for a compiled program, the targets' layout, and each counterfactual's size."""
    targets, shapes = Targets(fit, given), []

    def probe(both: tuple[Targets, AbstractProblem], params: Any, state: Array) -> Any:
        shapes.append(both[0].probe(both[1], params, state))
        return shapes[0]

    stamped = stamp((targets, problem.open()), probe, fit.all_params, fit.point.state, salt=problem.key)
    values, states = shapes[0]
    return stamped, targets.packing(fit, values), tuple(len(state) for state in states)


def _inputs_of(fit: Fit) -> list[Any]:
    """What re-estimates depend on: the problem, its bounds, which optimum was found, and each unit's counts."""
    sample = fit.problem.sample()
    inputs: list[Any] = [fit.fingerprint, fit.settings, [f"{x:.5e}" for x in fit.point.free]]
    for counts in sample.tables.values() if sample else ():
        rows = counts.by_unit
        inputs += [counts.squared, None if rows is None else (rows.data, rows.indices, rows.indptr)]
    return inputs


class Reestimator:
    """Re-estimates a fit at other fixed values, on other data, or both.

    A start is one vector: the estimates, the problem's state, and each counterfactual's state. One
    program is compiled, whatever the number of points. It takes `block` points, `lanes` at a time.

    Args:
        fit: A converged fit.
        targets: The user's targets.
        derivatives: Whether to differentiate in the fixed parameters.
        errors: The kind of standard error, or None for none.
    """

    def __init__(
        self, fit: Fit, targets: Any = None, *, derivatives: bool = True, errors: str | None = None
    ) -> None:
        require_fit(fit)
        self.problem, self.point, self.settings = fit.problem, fit.point, fit.settings
        self.layout, self.errors = dataclasses.replace(fit.layout, sensitive=derivatives), errors
        self._problem = fit.stamped()
        self._targets, self.packing, sizes = stamp_targets(fit, targets, self._problem)
        self._sizes = (len(fit.point.free), len(fit.point.state), *sizes)
        largest = max(self._problem.largest, self._targets.largest, _STATE_COPIES * max(self._sizes))
        self.lanes, self._is_small = lanes_for(largest), largest <= SMALL
        self.block = max(self.lanes, _BLOCK) if self._is_small else self.lanes
        self.fingerprint = digest(
            _inputs_of(fit), self._targets.fingerprint(), self.packing.labels, derivatives, errors
        )
        # NaN tells a counterfactual to start cold.
        self.start = np.concatenate([fit.point.free, fit.point.state, np.full(sum(sizes), np.nan)])

    def __call__(
        self,
        fixed: Float[np.ndarray, "points fixed"] | None = None,
        statistics: dict[str, np.ndarray] | None = None,
        starts: Float[np.ndarray, "points start"] | None = None,
        *,
        keep_starts: bool = False,
    ) -> Arrays:
        """Estimate at each point. An argument that is left out takes the fit's own value everywhere.

        Each array of the result has the points first: "value" (in the order of `packing`), "criterion",
        "converged" and "at_bound"; "derivative" (targets, fixed) and "standard_error" if asked for; and
        with `keep_starts`, the solved "start" and its "start_slope" (fixed, start). Failures hold NaN.
        """
        count = len(jax.tree.leaves((fixed, statistics, starts))[0])
        fixed = np.broadcast_to(self.point.fixed if fixed is None else fixed, (count, len(self.point.fixed)))
        starts = np.broadcast_to(self.start if starts is None else starts, (count, len(self.start)))
        inputs = (fixed, statistics or {}, starts)
        found = self._corrected(inputs, np.zeros(count, bool), keep_starts)
        found["at_bound"] = np.zeros(count, bool)
        stragglers = np.flatnonzero(~found["converged"])
        if len(stragglers):
            self._rescue(
                found, stragglers, jax.tree.map(lambda array: array[stragglers], inputs), keep_starts
            )
        return self._finished(found, statistics or {})

    def search(self, fixed: np.ndarray, statistics: dict[str, np.ndarray], start: np.ndarray) -> Outcome:
        """One safeguarded search, from `start` and failing that from the fit. It reuses `estimate`'s program."""
        problem = _with_statistics(self._problem, statistics) if statistics else self._problem
        layout, size = dataclasses.replace(self.layout, sensitive=False), sum(self._sizes[:2])
        for each in (start, self.start):
            free, state = np.split(each[:size], self._sizes[:1])
            point = Point(np.clip(free, self.settings.lower, self.settings.upper), np.asarray(fixed), state)  # type: ignore[arg-type]
            outcome = jax.device_get(run_search(problem, point, self.settings, layout))
            if outcome.status == Status.CONVERGED or np.array_equal(each[:size], self.start[:size]):
                break
        return outcome

    def _rescue(self, found: Arrays, stragglers: np.ndarray, inputs: Any, keep_starts: bool) -> None:
        outcomes = [
            self.search(*jax.tree.map(lambda array, i=i: array[i], inputs)) for i in range(len(stragglers))
        ]
        converged = np.array([outcome.status == Status.CONVERGED for outcome in outcomes])
        fixed, statistics, starts = inputs
        starts[:, : sum(self._sizes[:2])] = [
            np.concatenate([each.point.free, each.point.state]) for each in outcomes
        ]
        for name, array in self._corrected(
            (fixed, statistics, starts), np.ones_like(converged), keep_starts
        ).items():
            found[name][stragglers] = array
        found["converged"][stragglers] = converged
        found["at_bound"][stragglers] = converged & [outcome.at_bound.any() for outcome in outcomes]

    def _corrected(self, inputs: Any, trusted: np.ndarray, keep_starts: bool) -> Arrays:
        count, blocks = len(trusted), []
        static = (self.layout, self._sizes, self.errors, self.lanes, self._is_small)
        for first in range(0, count, self.block):
            size = min(self.block, count - first)
            # The last block repeats its last point, so that every block has one shape.
            rows: Any = np.minimum(np.arange(first, first + self.block), count - 1)
            rows = slice(first, first + size) if size == self.block else rows
            block = jax.tree.map(lambda array, rows=rows: array[rows], (*inputs, trusted))
            found = _block(self._targets, self.settings, block, size, *static)
            kept = (name for name in found if keep_starts or not name.startswith("start"))
            blocks.append({name: self._joined(found[name])[:size] for name in kept})
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def _joined(self, result: Array | list[Array]) -> np.ndarray:
        """Starts come in parts, since most callers would not repay the joining."""
        if isinstance(result, list):
            return np.concatenate([by_point(part, self._is_small) for part in result], axis=-1)
        return by_point(result, self._is_small)

    def _finished(self, found: Arrays, statistics: dict[str, np.ndarray]) -> Arrays:
        """Add standard errors, and put NaN wherever a number is not valid."""
        if "hessian" in found:
            hessian, slopes = found.pop("hessian"), found.pop("slopes")
            parts = {name[5:]: found.pop(name) for name in list(found) if name.startswith("part:")}
            with np.errstate(all="ignore"):
                covariance = self.problem.covariance(self.errors, hessian, parts, statistics)  # type: ignore[arg-type]
                found["standard_error"] = np.sqrt(np.sum(slopes @ covariance * slopes, axis=-1))
        if found["converged"].all() and not found["at_bound"].any():
            return found
        for name, array in found.items():
            if array.dtype != bool:
                interior_only = name in ("derivative", "standard_error", "start_slope")
                array[~found["converged"] | (found["at_bound"] & interior_only)] = np.nan
        return found

    def warn_of_failures(self, found: Arrays, what: str) -> None:
        """Count the points that failed. `what` is their name in the plural, such as "replicates"."""
        converged, at_bound = found["converged"], found["at_bound"]
        if not converged.all():
            warn(
                f"{np.sum(~converged):,} of {converged.size:,} {what} did not converge and hold NaN.",
                ConvergenceWarning,
            )
        if at_bound.any():
            warn(
                f"A bound is active at {at_bound.sum():,} {what}: derivatives and errors there are NaN.",
                ValidityWarning,
            )
        undefined = converged & ~np.isfinite(found["value"]).all(axis=-1)
        if undefined.any():
            names = not_finite(self.packing, found["value"][undefined])
            warn(
                f"At {undefined.sum():,} {what}, a target is not finite or was not solved: {', '.join(names)}.",
                ConvergenceWarning,
            )


@jax.jit
def _with_statistics(
    problem: Stamped[AbstractProblem], statistics: dict[str, Array]
) -> Stamped[AbstractProblem]:
    leaves = jax.tree.leaves(problem.open().with_statistics(statistics))
    return Stamped([leaf for leaf in leaves if isinstance(leaf, jax.Array | np.ndarray)], problem.structure)


@compiled(4, 5, 6, 7, 8, batch=True)
def _block(
    stamped: Analysis,
    settings: Settings,
    points: tuple[Any, ...],
    count: Int[Array, ""],
    layout: Layout,
    sizes: tuple[int, ...],
    errors: str | None,
    lanes: int,
    is_small: bool,
) -> dict[str, Any]:
    """Estimate at the first `count` of `points`, which hold the arguments of `one` with the points first."""
    (targets, base), size = stamped.open(), sizes[0]

    def one(
        fixed: Float[Array, " fixed"],
        data: dict[str, Array],
        start: Float[Array, " start"],
        trusted: Bool[Array, ""],
    ) -> dict[str, Any]:
        free, state, *others = jnp.split(start, np.cumsum(sizes[:-1]))
        problem = base.with_statistics(data) if data else base
        lane = correct(problem, layout, settings, Point(free, fixed, state), trusted)
        point, local = lane.following, lane.local
        expansion = targets.expand(problem, layout, point, local.tangents, others, near=is_small)
        slopes, direct = expansion.jacobian[:, :size], expansion.jacobian[:, size:]
        found = {
            "value": expansion.value,
            "criterion": local.criterion,
            "converged": lane.converged,
            "start": [point.free, point.state, *expansion.states],
        }
        if layout.sensitive:
            response = -combine(lane.inverse, local.hessian[:, size:])
            found["derivative"] = direct + combine(slopes, response)
            found["start_slope"] = [response.T] + [
                each[size:] + combine(response.T, each[:size])
                for each in (local.tangents, *expansion.tangents)
            ]
        if errors == "hessian" and type(problem).covariance is AbstractProblem.covariance:
            # The last step has inverted the Hessian already, so the host need not.
            found["standard_error"] = jnp.sqrt((combine(slopes, lane.inverse) * slopes).sum(axis=1))
        elif errors is not None:
            found |= {"hessian": local.hessian[:, :size], "slopes": slopes}
            parts = problem.covariance_parts(errors, dataclasses.replace(layout, sensitive=False), point)
            found |= {f"part:{name}": part for name, part in parts.items()}
        return found

    return map_in_groups(one, points, lanes, count, is_small)
