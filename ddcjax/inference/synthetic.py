"""Simulating a Monte Carlo study's panels, and counting them as they are drawn."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ddcjax.dynamic.estimated import EstimatedTransitions
from ddcjax.dynamic.simulation import as_key, draw_paths, starting_point
from ddcjax.dynamic.solution import solve
from ddcjax.errors import InputError
from ddcjax.estimation.fit import Fit
from ddcjax.inference.fitted import require_choices
from ddcjax.runtime.blocks import Arrays
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import HostOnly

# Small panels are simulated together, up to about this many rows and this many panels.
_ROWS, _MOST_TOGETHER = 2**17, 64
_REMEDY = "Give draw=, a function that returns the estimator for each data set."


class Simulator:
    """The statistics of any range of panels. Panel i is that of `simulate` with the key `fold_in(key(seed), i)`."""

    def __init__(self, fit: Fit, truth: Params, units: int, periods: int, initial: Any, seed: int) -> None:
        require_choices(fit, "Simulating panels", _REMEDY)
        model, sample = fit.problem.dynamic_model(), fit.problem.sample()
        assert model is not None and sample is not None
        if any(counts.squared is not None for counts in sample.tables.values()):
            raise InputError(f"This fit has sampling weights, which simulated panels lack. {_REMEDY}")
        first_stage, names = None, set(fit.problem.statistics())
        if isinstance(model.transitions, EstimatedTransitions):
            first_stage = eqx.tree_at(lambda each: each.source, model.transitions, HostOnly())
        if names != ({"choices"} if first_stage is None else {"choices", "transitions"}):
            raise InputError(f"{fit.estimator} needs more of a panel than its counts. {_REMEDY}")
        if first_stage is not None and periods < 2:
            raise InputError("The transitions are estimated in each data set, so periods must be at least 2.")
        solution = solve(model, truth)
        start = starting_point(initial, solution, units)
        self.seed, self.units, self.periods = seed, units, periods
        self.process = jax.device_get(
            (solution.transitions, solution.choice_probabilities, start, first_stage)
        )
        self._together = int(np.clip(_ROWS // (units * periods), 1, _MOST_TOGETHER))

    def __call__(self, first: int, last: int) -> Arrays:
        key, process = as_key(self.seed), jax.device_put(self.process)
        parts = [
            jax.device_get(
                _counted(key, np.arange(at, at + self._together), *process, self.units, self.periods)
            )
            for at in range(first, last, self._together)
        ]
        return {name: np.concatenate([each[name] for each in parts])[: last - first] for name in parts[0]}


def _tally(cells: Int[Array, "..."], counted: Array, shape: tuple[int, ...]) -> Array:
    size = int(np.prod(shape))
    return (
        jnp.bincount(jnp.where(counted, cells, size).ravel(), length=size + 1)[:size]
        .reshape(shape)
        .astype(float)
    )


@eqx.filter_jit
def _counted(
    key: Array,
    indices: Int[Array, " panels"],
    transitions: Any,
    probabilities: Array,
    start: Array,
    first_stage: EstimatedTransitions | None,
    units: int,
    periods: int,
) -> dict[str, Array]:
    def one(index: Array) -> dict[str, Array]:
        state, choice = draw_paths(
            jax.random.fold_in(key, index), transitions, probabilities, start, units, periods
        )
        found = {"choices": _tally(state * probabilities.shape[1] + choice, state >= 0, probabilities.shape)}
        if first_stage is not None:
            cells = first_stage.outcome(state[:, :-1], choice[:, :-1], state[:, 1:])
            found["transitions"] = _tally(cells, (cells >= 0) & (state[:, 1:] >= 0), first_stage.counts.shape)
        return found

    return jax.vmap(one)(indices)
