"""Drawing a bootstrap's data. Replicate i depends on the seed and on i alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ddcjax.data import Counts
from ddcjax.errors import InputError, require_known
from ddcjax.estimation.covariance import Sample
from ddcjax.estimation.fit import Fit
from ddcjax.estimation.gmm_matrices import square_root
from ddcjax.inference.fitted import fitted_probabilities, require_choices
from ddcjax.runtime.blocks import Arrays

METHODS = ("units", "parametric")

# Seeding a generator costs as much as ten small replicates, so neighbours share one. These two numbers
# decide which: changing either changes what a seed draws.
_MOST_PER_STREAM, _NUMBERS_PER_STREAM = 64, 2**16
# A dense product beats a sparse one until fewer than this share of the entries are filled.
_DENSE_SHARE, _DENSE_ENTRIES = 0.1, 2**22


class Draws(NamedTuple):
    """Some replicates: their statistics, and how far each moves the fixed parameters."""

    statistics: Arrays
    shift: Float[np.ndarray, "replicates fixed"]


class _Multinomial:
    """Redraws each row of a table with its total held, from these probabilities or else from its own shares."""

    def __init__(self, name: str, counts: Counts, probabilities: np.ndarray | None = None) -> None:
        if counts.squared is not None or np.any(counts.total != counts.total.round()):
            raise InputError(
                f"The counts of {name} are weighted or are not whole numbers, so they cannot be redrawn from "
                "their totals. Give the panel and resample its units, or give unweighted counts. Transitions "
                "that are known, not estimated, should be given as matrices."
            )
        table = counts.total.reshape(-1, counts.total.shape[-1])
        self.shape, self.rows = counts.total.shape, np.flatnonzero(table.any(axis=1))
        self.totals = table[self.rows].sum(axis=1).astype(np.int64)
        weights = (table if probabilities is None else probabilities)[self.rows]
        self.probabilities = weights / weights.sum(axis=1, keepdims=True)

    def _spread(self, rows: Float[np.ndarray, "count rows outcomes"]) -> np.ndarray:
        table = np.zeros((len(rows), np.prod(self.shape[:-1], dtype=int), self.shape[-1]))
        table[:, self.rows] = rows
        return table.reshape(-1, *self.shape)

    def mean(self) -> np.ndarray:
        return self._spread((self.totals[:, None] * self.probabilities)[None])[0]

    def __call__(self, rng: np.random.Generator, count: int) -> np.ndarray:
        # With the replicates innermost, NumPy prepares each row's distribution once.
        drawn = rng.multinomial(self.totals[:, None], self.probabilities[:, None], (len(self.rows), count))
        return self._spread(drawn.swapaxes(0, 1))


class _Tables:
    """Redraws a sample's tables: together by unit, or each from its own multinomial distribution."""

    def __init__(self, sample: Sample, by_unit: bool, choices: np.ndarray | None, keep_weights: bool) -> None:
        self.keep_weights, self.units = keep_weights, 0
        self.summed: dict[str, tuple[Any, tuple[int, ...]]] = {}
        self.independent: dict[str, _Multinomial] = {}
        for name, counts in sample.tables.items():
            if by_unit and (rows := counts.by_unit) is not None:
                self.units, entries = rows.shape[0], rows.shape[0] * rows.shape[1]
                is_dense = entries <= _DENSE_ENTRIES and rows.nnz >= _DENSE_SHARE * entries
                self.summed[name] = (rows.toarray() if is_dense else rows, counts.total.shape)
            else:
                self.independent[name] = _Multinomial(name, counts, choices if name == "choices" else None)

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        drawn = {name: table(rng, count) for name, table in self.independent.items()}
        if self.summed:
            picks = (
                rng.integers(self.units, size=(count, self.units)) + self.units * np.arange(count)[:, None]
            )
            weights = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape).astype(float)
            drawn |= {
                name: (weights @ rows).reshape(count, *shape) for name, (rows, shape) in self.summed.items()
            }
            if self.keep_weights:
                drawn["units"] = weights
        return drawn


class Resampler:
    """Draws any range of a fit's replicates.

    An estimator takes part through `sample()`, or through its own `resample(rng, count)` and `resampling`.

    Attributes:
        method: One of `METHODS`.
        draws_counts: Whether the data are the tables of `sample()`.
        observed: The fit's own data, in the form of one replicate.
        expected: The mean of the replicates' data, where that is not `observed`; or None.
    """

    def __init__(self, fit: Fit, method: str | None, seed: int, errors: str | None) -> None:
        if method is not None:
            require_known(method, METHODS, "bootstrap method")
        problem: Any = fit.problem
        self.seed = seed
        self.observed = {name: np.asarray(table, float) for name, table in problem.statistics().items()}
        self.expected: Arrays | None = None
        self._draw: Callable[[np.random.Generator, int], Arrays]
        cells = sum(table.size for table in self.observed.values())
        self.draws_counts = not hasattr(problem, "resample")
        if self.draws_counts:
            units = self._count_tables(fit, method, errors)
        else:
            self.method, self._draw, units = _own_method(fit, method), problem.resample, 0
        self._root = _fixed_error(fit)
        width = max(units, cells, 1)
        self._per_stream = min(_MOST_PER_STREAM, 1 << max(0, (_NUMBERS_PER_STREAM // width).bit_length() - 1))

    def _count_tables(self, fit: Fit, method: str | None, errors: str | None) -> int:
        """Prepare to redraw the problem's counts. Return the number of units that are resampled."""
        sample = fit.problem.sample()
        if sample is None:
            raise InputError(
                f"{fit.estimator} holds no data to resample. Use an estimator that takes a panel or counts, "
                "or GMM with data= or covariance=."
            )
        units = max(0 if each.by_unit is None else each.by_unit.shape[0] for each in sample.tables.values())
        if "choices" in sample.tables:
            units = sample.n_units or 0
        self.method = method or ("units" if units > 1 else "parametric")
        if self.method == "units":
            if units < 2:
                raise InputError(
                    "Resampling by unit needs a panel with at least two units, not totals. Use method='parametric'."
                )
            self._draw = _Tables(sample, True, None, keep_weights=errors == "cluster")
            self.observed |= {"units": np.ones(units)} if errors == "cluster" else {}
            return units
        require_choices(fit, "A parametric bootstrap", "Use method='units'.")
        if errors == "cluster":
            raise InputError("A parametric bootstrap has no units to cluster by. Use errors='sandwich'.")
        self._draw = tables = _Tables(sample, False, fitted_probabilities(fit), keep_weights=False)
        self.expected = {name: table.mean() for name, table in tables.independent.items()}
        return 0

    def __call__(self, first: int, last: int) -> Draws:
        size, tables, shifts = self._per_stream, [], []
        for stream in range(first // size, -(-last // size)):
            rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(stream,)))
            tables.append(self._draw(rng, size))
            shifts.append(rng.standard_normal((size, len(self._root))) @ self._root)
        rows = slice(first % size, first % size + last - first)
        statistics = {name: np.concatenate([each[name] for each in tables])[rows] for name in tables[0]}
        return Draws(statistics, np.concatenate(shifts)[rows])


def _own_method(fit: Fit, method: str | None) -> str:
    resampling = fit.problem.resampling  # type: ignore[attr-defined]
    own = "units" if resampling == "units" else "parametric"
    if method not in (None, own):
        raise InputError(f"This {fit.estimator} fit can only redraw its {resampling}. Leave method out.")
    return own


def _fixed_error(fit: Fit) -> Float[np.ndarray, "uncertain fixed"]:
    """What turns standard normal draws into the error of fixed parameters that come from other data."""
    problem: Any = fit.problem
    fixed = fit.layout.fixed
    if not getattr(problem, "uncertain", ()):
        return np.zeros((0, fixed.size))
    root = square_root(np.asarray(problem.fixed_covariance))
    return root @ np.eye(fixed.size)[problem.uncertain_positions(fixed)]
