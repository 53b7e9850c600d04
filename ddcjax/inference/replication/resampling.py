"""Drawing a bootstrap's data. Replicate i depends on the seed and on i alone."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ddcjax.errors import require_known
from ddcjax.estimation.covariance import square_root
from ddcjax.estimation.fit import Fit
from ddcjax.estimation.sampling.draws import Normal
from ddcjax.inference.fitted import fitted_probabilities, require_choices
from ddcjax.runtime.parallel.blocks import Arrays

METHODS = ("units", "parametric")
DRAWS = ("host", "device")
_FIXED = "shift in the fixed parameters"

# Seeding a generator costs as much as ten small replicates, so neighbours share one. These two numbers
# decide which: changing either changes what a seed draws.
_MOST_PER_STREAM, _NUMBERS_PER_STREAM = 64, 2**16
# A device draws up to this many replicates in a call, in about this many numbers. Neither affects the draws.
_MOST_PER_CALL, _NUMBERS_PER_CALL = 256, 2**22


class Draws(NamedTuple):
    """Some replicates: their statistics, and how far each moves the fixed parameters."""

    statistics: Arrays
    shift: Float[np.ndarray, "replicates fixed"]


class Resampler:
    """Draws any range of a fit's replicates, as its sampling design says.

    Attributes:
        method: One of `METHODS`.
        draws_counts: Whether the data are tables of counts.
        observed: The fit's own data, in the form of one replicate.
        expected: The mean of the replicates' data, where that is not `observed`; or None.
    """

    def __init__(
        self, fit: Fit, method: str | None, seed: int, errors: str | None, draws: str = "host"
    ) -> None:
        require_known(draws, DRAWS, "place for the draws")
        if method is not None:
            require_known(method, METHODS, "bootstrap method")

        def fitted() -> np.ndarray:
            require_choices(fit, "A parametric bootstrap", "Use method='units'.")
            return fitted_probabilities(fit)

        design, fixed = fit.problem.sampling_design(), fit.layout.fixed
        self.method, of_data, units, self.expected = design.resampling(method, errors, fitted)
        self.seed, self.draws_counts = seed, bool(design.sample.tables)
        self.observed = {name: np.asarray(table, float) for name, table in fit.problem.statistics().items()}
        width = max(units, sum(table.size for table in self.observed.values()), 1)
        self._group = min(_MOST_PER_STREAM, 1 << max(0, (_NUMBERS_PER_STREAM // width).bit_length() - 1))
        self.observed |= {"units": np.ones(units)} if errors == "cluster" else {}
        root = square_root(np.asarray(design.fixed_covariance)) if design.uncertain else np.zeros((0, 0))
        self._draws = [*of_data, Normal(_FIXED, root @ np.eye(fixed.size)[design.uncertain_positions(fixed)])]
        self._functions = None
        if draws == "device":
            arrays, rest = eqx.partition([each.on_device() for each in self._draws], eqx.is_array)
            self._functions = eqx.combine(jax.device_put(arrays), rest)
            # A sparse table's product holds a number for each entry, in every replicate.
            entries = (
                each.by_unit.nnz
                for each in design.sample.tables.values()
                if units and each.by_unit is not None
            )
            self._group = int(np.clip(_NUMBERS_PER_CALL // max([width, *entries]), 1, _MOST_PER_CALL))

    def _drawn(self, group: int) -> Arrays:
        size = self._group
        if self._functions is not None:
            seed = np.random.SeedSequence(self.seed).generate_state(2)
            return jax.device_get(_on_device(self._functions, seed, group * size + np.arange(size)))
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(group,)))
        return {name: each for draw in self._draws for name, each in draw(rng, size).items()}

    def __call__(self, first: int, last: int) -> Draws:
        groups = [self._drawn(group) for group in range(first // self._group, -(-last // self._group))]
        rows = slice(first % self._group, first % self._group + last - first)
        drawn = {name: np.concatenate([each[name] for each in groups])[rows] for name in groups[0]}
        return Draws(drawn, drawn.pop(_FIXED))


@eqx.filter_jit
def _on_device(functions: list[eqx.Partial], seed: Any, positions: Any) -> dict[str, Array]:
    def replicate(position: Array) -> dict[str, Array]:
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), position)
        parts = (draw(jax.random.fold_in(key, index)) for index, draw in enumerate(functions))
        return {name: each for part in parts for name, each in part.items()}

    return jax.vmap(replicate)(positions)
