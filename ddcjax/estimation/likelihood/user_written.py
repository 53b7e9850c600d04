"""Maximum likelihood from a user's log-likelihood of one row."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from os import PathLike
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import checkify
from jaxtyping import Array, Float

from ddcjax.data import Counts, Panel
from ddcjax.data.checks import checked_weights, refuse
from ddcjax.data.names import counted, label
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.named.primitives import Category, Parameters, required_arguments
from ddcjax.dynamic.named.space import Variable
from ddcjax.errors import InputError, ValidityWarning, require_known, warn
from ddcjax.estimation.covariance import ROWS, Sample
from ddcjax.estimation.fit import stamp_problem
from ddcjax.estimation.problem import AbstractProblem, FixedPoint
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import Function, HostOnly, Stamped, digest
from ddcjax_kernels.arrays import is_traced

# A column with more labels than this holds identifiers, not categories.
_MOST_LABELS = 1000


class _Row(dict[str, Any]):
    """The `row` that the user's function reads. It notes which columns were read."""

    def __init__(self, values: Mapping[str, Any], unusable: tuple[str, ...], read: list[str]) -> None:
        super().__init__(values)
        self.unusable, self.read = unusable, read

    def __getitem__(self, name: str) -> Any:
        if name in self.unusable:
            raise InputError(
                f"Column {name!r} holds dates, or text with gaps or over {_MOST_LABELS:,} labels. Code it as numbers."
            )
        require_known(name, self, "column")
        self.read.append(name)
        return super().__getitem__(name)


class Likelihood(AbstractProblem):
    """Maximise the sum over rows of `log_likelihood(p, row)`; or of `log_likelihood(p, v, row)`, with v = f(p, v).

    Args:
        log_likelihood: A JAX function that gives one number for one row. `row` is a dict of that row's values.
            Whole numbers stay whole, so they can index an array. A label can be compared: `row["job"] == "a"`.
        data: A data frame, a file, a `Panel`, or a dict of arrays that each have the rows as their first axis.
        unit: The column that says which rows go together, for clustered errors and the bootstrap. Without it
            the rows are independent.
        weight: A column of sampling weights.
        fixed_point: The function f. It is solved once at each trial, for all the rows.
        initial: Where the search for `v` starts: an array, or a dict or tuple of arrays.
    """

    likelihood: ClassVar[bool] = True
    shortcuts = ("plain errors",)

    function: Function
    constraint: FixedPoint | None
    columns: dict[str, Array]
    counts: Float[Array, " rows"]
    source: HostOnly
    categories: tuple[Variable, ...] = eqx.field(static=True)
    unusable: tuple[str, ...] = eqx.field(static=True)
    has_units: bool = eqx.field(static=True)

    def __init__(
        self,
        log_likelihood: Callable[..., Any],
        data: Any,
        *,
        unit: str | None = None,
        weight: str | None = None,
        fixed_point: Callable[[Params, Any], Any] | None = None,
        initial: Any = None,
    ) -> None:
        self.function = Function(log_likelihood, "log_likelihood")
        self.constraint = FixedPoint.of(fixed_point, initial)
        form = "p, row" if fixed_point is None else "p, v, row"
        if required_arguments(log_likelihood) not in (None, len(form.split())):
            raise InputError(
                f"With{'out' * (fixed_point is None)} fixed_point, log_likelihood must take ({form})."
            )
        if isinstance(data, Panel):
            unit, weight = unit or "unit", weight or (None if data.weight is None else "weight")
        given = _columns(data)
        self.columns, self.categories, self.unusable = _as_numbers(given)
        counts, self.has_units = _counted(given, unit, weight), unit is not None
        digests = {name: digest(each) for name, each in self.columns.items() if not is_traced(each)}
        self.counts = counts.total  # type: ignore[assignment]
        self.source = HostOnly(Sample({ROWS: counts}, (ROWS,), columns=digests))

    def equations(self) -> Equations | None:
        return self.constraint

    def by_row(self, params: Params, state: State, read: list[str] | None = None) -> Float[Array, " rows"]:
        """Each row's log-likelihood. The names of the columns that it reads are added to `read`."""
        more = () if self.constraint is None else (self.constraint.reported(params, state),)

        def one(values: dict[str, Array]) -> Array:
            labelled = {each.name: Category(each, values[each.name]) for each in self.categories}
            row = _Row(values | labelled, self.unusable, [] if read is None else read)
            value = self.function(Parameters(params), *more, row)
            if not isinstance(value, jax.Array | np.ndarray | float | int) or jnp.size(value) != 1:
                found = f"the shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
                raise InputError(f"log_likelihood must return one number for one row, not {found}.")
            return jnp.asarray(value, float).reshape(())

        return jax.vmap(one, axis_size=len(self.counts))(self.columns)

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        logs = self.by_row(params, state)
        return -self.counts @ jnp.where(jnp.isneginf(logs) & (self.counts == 0), 0, logs)

    def statistics(self) -> dict[str, Array]:
        return {ROWS: self.counts}

    def observations(self) -> Any:
        return self.counts, self.columns

    def with_statistics(self, statistics: dict[str, Array]) -> "Likelihood":
        return eqx.tree_at(lambda each: each.counts, self, statistics[ROWS])

    def sample(self) -> Sample | None:
        return self.source.value

    def covariance_kinds(self) -> tuple[str, ...]:
        kinds = ("hessian",) if (sample := self.sample()) is None else sample.error_kinds(ROWS)
        return tuple(kind for kind in kinds if kind != "cluster" or self.has_units)

    def check(self, params: Params) -> None:
        if is_traced((self, params)):
            return
        state, message = self.initial_state(params), None
        # Not every operation can be checked.
        with suppress(ValueError, NotImplementedError, TypeError):
            if _indexes(jax.make_jaxpr(lambda *at: self.by_row(*at))(params, state).jaxpr):
                message = _index_errors(stamp_problem(self, params), params, state).get()
        if message:
            warn(
                f"log_likelihood reads past the end of an array, and JAX takes its nearest entry instead: {message} "
                "Positions count from 0.",
                ValidityWarning,
            )

    def diagnose(self, params: Params, state: State) -> None:
        read: list[str] = []
        logs = np.asarray(self.by_row(params, state, read))
        if (bad := ~np.isfinite(logs) & ~(np.isneginf(logs) & (self.counts == 0))).any():
            row = int(bad.argmax())
            values = {name: np.asarray(self.columns[name][row]).tolist() for name in read}
            values |= {
                each.name: each.values[values[each.name]] for each in self.categories if each.name in read
            }
            shown = ", ".join(f"{name} = {label(value):.40}" for name, value in values.items())
            raise InputError(
                f"At the starting values the log-likelihood of row {row} is {logs[row]} ({counted(bad.sum(), 'row')} "
                f"in all, counted from 0). It reads {shown}. Drop or fill missing values, or change the start."
            )

    def notes(self, fit: Any) -> list[str]:
        units = f" of {counted(self.source.value.n_units, 'unit')}" * self.has_units
        return [f"{counted(len(self.counts), 'row')}{units}."]


def _indexes(jaxpr: Any) -> bool:
    """Whether a trace looks anything up at a computed position."""
    inner = [each for step in jaxpr.eqns for each in step.params.values() if hasattr(each, "eqns")]
    return any(step.primitive.name == "gather" for step in jaxpr.eqns) or any(map(_indexes, inner))


@compiled()
def _index_errors(problem: Stamped[Likelihood], params: Params, state: State) -> Any:
    return checkify.checkify(lambda *at: problem.open().by_row(*at), checkify.index_checks)(params, state)[0]


def _columns(data: Any) -> dict[str, Any]:
    from ddcjax.data import read_table

    if isinstance(data, Mapping):
        columns = {name: each if is_traced(each) else np.asarray(each) for name, each in data.items()}
    elif isinstance(data, Panel | str | PathLike) or hasattr(data, "columns") or hasattr(data, "read"):
        frame = data.to_frame() if isinstance(data, Panel) else read_table(data)
        columns = {name: column.to_numpy() for name, column in frame.items()}
    else:
        raise InputError(
            f"data must be a data frame, a file or a dict of arrays, not a {type(data).__name__}."
        )
    lengths = {name: each.shape[0] if each.ndim else None for name, each in columns.items()}
    if (
        len(set(lengths.values())) != 1
        or not all(lengths.values())
        or not all(isinstance(x, str) for x in lengths)
    ):
        raise InputError(
            f"data needs named columns with one entry for each row, but their lengths are {lengths}."
        )
    return columns


def _as_numbers(given: dict[str, Any]) -> tuple[dict[str, Any], tuple[Variable, ...], tuple[str, ...]]:
    """The columns that a program can read, those of them that stand for labels, and the names of the others."""
    import pandas as pd

    columns, categories = {}, []
    for name, values in given.items():
        if values.dtype.kind in "biuf":
            columns[name] = values.astype(float if values.dtype.kind == "f" else int)
        elif values.dtype.kind in "OUT" and values.ndim == 1:
            codes, labels = pd.factorize(values, sort=False)
            if codes.min() >= 0 and len(labels) <= _MOST_LABELS and all(isinstance(x, str) for x in labels):
                columns[name] = np.argsort(np.argsort(labels))[codes]
                categories.append(Variable(name, tuple(sorted(map(str, labels)))))
    return columns, tuple(categories), tuple(name for name in given if name not in columns)


def _counted(given: dict[str, Any], unit: str | None, weight: str | None) -> Counts:
    """A table with one cell for each row."""
    import pandas as pd

    for name in filter(None, (unit, weight)):
        require_known(name, given, "column")
        if is_traced(given[name]) or given[name].ndim != 1:
            raise InputError(f"Column {name!r} must hold one known value for each row.")
    rows, place = np.arange(len(next(iter(given.values())))), "row {}".format
    weights = np.ones(len(rows)) if weight is None else checked_weights(given[weight], weight, place)
    units = rows
    if unit is not None:
        units = pd.factorize(given[unit], sort=True)[0]
        refuse(units < 0, given[unit], unit, place, "Fill it in or remove the row.")
    by_unit = scipy.sparse.csr_array((weights, (units, rows)))
    return Counts(weights, by_unit, None if weight is None else weights**2)
