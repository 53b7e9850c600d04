"""Simulating a Monte Carlo study's panels, and counting them as they are drawn."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from ddcjax.dynamic.simulation import Paths, as_key, draw_paths, starting_point
from ddcjax.dynamic.solution import solve
from ddcjax.errors import InputError
from ddcjax.estimation.choice_problem import ChoiceProblem
from ddcjax.estimation.covariance import CHOICES, MOVES
from ddcjax.estimation.fit import Fit
from ddcjax.inference.fitted import require_choices
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Params
from ddcjax.runtime.parallel.blocks import Arrays
from ddcjax.runtime.tracing import Stamped

# Small panels are simulated together, up to about this many rows and this many panels.
_ROWS, _MOST_TOGETHER = 2**17, 64
_REMEDY = "Give draw=, a function that returns the estimator for each data set."


class Simulator:
    """The statistics of any range of panels. Panel i is that of `simulate` with the key `fold_in(key(seed), i)`."""

    def __init__(self, fit: Fit, truth: Params, units: int, periods: int, initial: Any, seed: int) -> None:
        require_choices(fit, "Simulating panels", _REMEDY)
        if fit.sample.is_weighted:
            raise InputError(f"This fit has sampling weights, which simulated panels lack. {_REMEDY}")
        names = fit.problem.statistics().keys()
        if not (isinstance(fit.problem, ChoiceProblem) and names <= {CHOICES, MOVES}):
            raise InputError(f"{fit.estimator} needs more of a panel than its counts. {_REMEDY}")
        if MOVES in names and periods < 2:
            raise InputError("The transitions are estimated in each data set, so periods must be at least 2.")
        solution = solve(fit.problem.dynamic_model(), truth)
        start = starting_point(fit.problem.model.first_states(initial), solution, units)
        self.seed, self.units, self.periods, self._problem = seed, units, periods, fit.stamped()
        self.process = jax.device_get((solution.transitions, solution.choice_probabilities, start))
        self._together = int(np.clip(_ROWS // (units * periods), 1, _MOST_TOGETHER))

    def __call__(self, first: int, last: int) -> Arrays:
        key, parts = as_key(self.seed), []
        for at in range(first, last, self._together):
            positions: Any = np.arange(at, at + self._together)
            paths = _panels(key, positions, *self.process, self.units, self.periods)
            parts.append(jax.device_get(_counted(self._problem, paths)))
        return {name: np.concatenate([each[name] for each in parts])[: last - first] for name in parts[0]}


@eqx.filter_jit
def _panels(key: Array, indices: Int[Array, " panels"], *design: Any) -> Paths:
    return jax.vmap(lambda index: draw_paths(jax.random.fold_in(key, index), *design))(indices)


@compiled(batch=True)
def _counted(stamped: Stamped[ChoiceProblem], panels: Paths) -> dict[str, Array]:
    return jax.vmap(stamped.open().count_panel)(*panels)
