"""Monte Carlo studies: one estimator on many simulated data sets."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ddcjax.dynamic.abstract import OWN_START
from ddcjax.errors import ConvergenceError, InputError, ValidityWarning, require_known
from ddcjax.estimation.batch.reestimation import Analysis, Reestimator, stamp_targets
from ddcjax.estimation.batch.store_identity import store_identity
from ddcjax.estimation.covariance import standard_deviations
from ddcjax.estimation.dependence import warn_of_held_transitions
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.fitting import estimate_like
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.inference.delta import propagate
from ddcjax.inference.replication.monte_carlo_result import MonteCarlo
from ddcjax.inference.replication.replicates import kept
from ddcjax.inference.replication.synthetic import Simulator
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, Params, as_count, as_params, plain
from ddcjax.runtime.parallel.blocks import Arrays, run_blocks
from ddcjax.runtime.tracing import digest

# Data sets to a block when each is estimated on its own.
_DRAWN_BLOCK = 4


def monte_carlo(
    fit: Fit,
    targets: Any = None,
    *,
    units: int | None = None,
    periods: int | None = None,
    initial: Any = OWN_START,
    draw: Callable[[int], AbstractProblem] | None = None,
    truth: Mapping[str, Any] | None = None,
    datasets: int = 1000,
    seed: int = 0,
    errors: str | None = None,
    store: str | Path | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Repeat the estimation behind `fit` on simulated data, first stages included.

    Args:
        fit: The result of `estimate`. It gives the estimator, the fixed values and the bounds.
        targets: Further quantities, as in `sensitivity`.
        units, periods, initial: Simulate panels from the fit's dynamic model, as in `simulate`. Its
            transitions are the true ones. The panels are estimated together, which is much the quicker way.
        draw: Or make the data yourself: a function from a seed to an estimator, such as `GMM(...)` on new data.
        truth: The true parameters, by default the fit's. It may give a fixed parameter a value other than
            the one that the estimator assumes. It may also give a target's, in place of the model's own.
        datasets: The number of data sets. Each depends on `seed` and its own position alone.
        seed: A whole number.
        errors: The kind of standard error. The default is the fit's.
        store, executor, progress: As in `sweep`.
    """
    require_fit(fit)
    datasets, seed = as_count(datasets, "datasets"), as_count(seed, "seed", least=0)
    errors = fit.error_kind(errors)
    if (draw is None) == (units is None and periods is None):
        raise InputError(
            "Give units and periods to simulate from the fit's model, or else draw; one of the two."
        )
    analysis, packing, _ = stamp_targets(fit, targets, fit.stamped())
    warn_of_held_transitions(fit, analysis, first_stage=True)
    params, given = _split_truth(fit, packing, truth)
    # It compiles nothing until it is called, and it words the warnings for either task.
    reestimator = Reestimator(fit, targets, derivatives=False, errors=errors, own_data=True)
    task: _SimulatedTask | _DrawnTask
    design = "made by draw"
    if draw is None:
        units, periods = as_count(units, "units"), as_count(periods, "periods")
        design, simulated = (
            f"of {units:,} units and {periods:,} periods",
            partial(fit.problem.simulated, params, units, periods, initial),
        )
        draw = None if simulated(seed) is None else simulated  # type: ignore[assignment]
    if draw is None:
        assert units is not None and periods is not None
        if errors == "cluster":
            raise InputError("Simulated panels are kept as totals. Use errors='sandwich', or give draw=.")
        task = _SimulatedTask(reestimator, Simulator(fit, params, units, periods, initial, seed))
    else:
        task = _DrawnTask(fit, targets, errors, draw, seed, packing)
    true = (
        params
        | (_true_targets(analysis, params, fit.point.state) if packing.size > len(fit.labels) else {})
        | given
    )
    if names := [name for name in packing.names if not np.isfinite(true[name]).all()]:
        raise InputError(
            f"At the true parameters, a target is not finite or was not solved: {', '.join(names)}."
        )

    fingerprint = digest(reestimator.fingerprint, task.fingerprint, seed, datasets, true)
    options = "monte carlo", errors, seed, units, periods, as_params(truth or {}, "truth")
    with warnings.catch_warnings():
        # Every data set would repeat what the fit has said. Active bounds are counted below.
        warnings.simplefilter("ignore", ValidityWarning)
        found = run_blocks(
            task,
            datasets,
            task.block,
            label="Simulating",
            identity=store_identity(store, fit, packing, fingerprint, *options),
            store=store,
            executor=executor,
            progress=progress,
        )
    if isinstance(task, _DrawnTask) and not found["converged"].any():
        task.estimated(task.problem(0))  # The fault is then unlikely to be chance, so let it be raised.
    reestimator.warn_of_failures(found, "data sets", "data set {}".format)
    return MonteCarlo(
        value=packing.unpack(found["value"]),
        value_error=packing.unpack(found["standard_error"]),
        truth={name: plain(true[name]) for name in packing.names},
        converged=found["converged"],
        at_bound=found["at_bound"],
        estimator=fit.estimator,
        design=design,
        seed=seed,
        errors=errors,
        fingerprint=fingerprint,
    )


def _split_truth(fit: Fit, packing: Packing, truth: Any) -> tuple[Params, Params]:
    """Every true parameter, and the true targets that the user gives."""
    truth, params = as_params({} if truth is None else truth, "truth"), fit.all_params
    shapes = dict(zip(packing.names, packing.shapes, strict=True)) | {
        name: np.shape(each) for name, each in params.items()
    }
    for name, value in truth.items():
        require_known(name, shapes, "parameter or target in truth")
        if value.shape != shapes[name]:
            raise InputError(f"{name!r} has shape {shapes[name]}, but its value in truth has {value.shape}.")
    targets = {name: value for name, value in truth.items() if name not in params}
    return {name: truth.get(name, value) for name, value in params.items()}, targets


@compiled()
def _true_targets(analysis: Analysis, params: Params, state: Array) -> Params:
    targets, problem = analysis.open()
    equations = problem.equations()
    if equations is not None and any(-1 in slots for slots in targets.slots):
        state = equations.solve(params, state)
    return targets.values(problem, params, state, [each.solve(params) for each in targets.systems(problem)])


class _SimulatedTask:
    """Simulates and estimates a range of panels."""

    def __init__(self, reestimator: Reestimator, simulator: Simulator) -> None:
        self.reestimator, self.simulator = reestimator, simulator
        self.fingerprint = digest(simulator.process, simulator.units, simulator.periods)
        # The truth may be far from the fit, so every search starts from the first panel's estimate.
        first = reestimator(statistics=simulator(0, 1), keep_starts=True)
        self.start = first["start"][0] if first["converged"][0] else reestimator.start

    def block(self) -> int:
        plan = self.reestimator.plan
        return plan.block if plan.shared else plan.lanes

    def __call__(self, first: int, last: int) -> Arrays:
        return kept(self.reestimator(None, self.simulator(first, last), self.start))


class _DrawnTask:
    """Calls `estimate` on each of a range of the user's data sets."""

    block = _DRAWN_BLOCK

    def __init__(self, fit: Fit, targets: Any, errors: str, draw: Any, seed: int, packing: Packing) -> None:
        if not callable(draw):
            raise InputError(
                f"draw must be a function from a seed to an estimator, not a {type(draw).__name__}."
            )
        self.targets, self.errors, self.draw, self.seed, self.packing = targets, errors, draw, seed, packing
        self.fit = fit
        first = self.problem(0)
        if first.name() != fit.estimator:
            raise InputError(
                f"draw returns {first.name()}, but fit is by {fit.estimator}. Use one estimator for both."
            )
        # The first data set stands for the function, whose code cannot be compared.
        self.fingerprint = digest([leaf for leaf in jax.tree.leaves(first) if eqx.is_array(leaf)])

    def problem(self, index: int) -> AbstractProblem:
        seed = np.random.SeedSequence(self.seed, spawn_key=(index,)).generate_state(1)[0]
        problem = self.draw(int(seed))
        if not isinstance(problem, AbstractProblem):
            raise InputError(
                f"draw must return an estimator, such as NFXP(model, panel), not a {type(problem).__name__}."
            )
        return problem

    def estimated(self, problem: AbstractProblem) -> Fit:
        return estimate_like(self.fit, problem)

    def __call__(self, first: int, last: int) -> Arrays:
        value, error = np.full((2, last - first, self.packing.size), np.nan)
        converged, at_bound = np.zeros((2, last - first), bool)
        for row, problem in enumerate(map(self.problem, range(first, last))):
            try:
                fit = self.estimated(problem)
            except (ConvergenceError, InputError):
                # Chance can make a sample unusable, as when it never holds one of the actions.
                continue
            found = propagate(fit, self.targets, fit.error_kind(self.errors), warns=False)
            value[row], error[row] = self.packing.pack(found.value), standard_deviations(found.covariance)
            converged[row], at_bound[row] = True, np.any(fit.at_bound)
        return {"value": value, "standard_error": error, "converged": converged, "at_bound": at_bound}
