"""The states that a model keeps, each named by the values of its variables."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int

from ddcjax.data import limits
from ddcjax.data.names import find, label
from ddcjax.errors import InputError, require_known

if TYPE_CHECKING:
    import pandas as pd

AGE = "age"
Levels = Int[np.ndarray, "variables rows"]


class Variable(NamedTuple):
    """A state variable. A value's level is its position in `values`."""

    name: str
    values: tuple[Any, ...]

    @classmethod
    def of(cls, name: Any, given: Any) -> "Variable":
        if not isinstance(name, str):
            raise InputError(f"The name of a state variable must be text, not {name!r}.")
        if isinstance(given, str | Mapping | set | frozenset) or not isinstance(given, Iterable):
            raise InputError(
                f"The state variable {name!r} must be a list of its values, such as range(10), or a Markov "
                f"chain; got {given!r:.60}."
            )
        if isinstance(given, range):
            limits.STATES.check(len(given), f"The number of values of {name!r}")
        listed = list(given)
        values = np.array(listed, object if all(isinstance(each, str) for each in listed) else None)
        is_text = all(isinstance(each, str) for each in listed)
        if not is_text and (
            values.ndim != 1 or values.dtype.kind not in "iufb" or not np.isfinite(values).all()
        ):
            raise InputError(f"The values of {name!r} must be all finite numbers or all text.")
        if not listed or len(set(values.tolist())) < len(listed):
            raise InputError(f"The state variable {name!r} must list each of its values once.")
        return cls(name, tuple((values.astype(int) if values.dtype == bool else values).tolist()))

    @property
    def is_text(self) -> bool:
        return isinstance(self.values[0], str)

    @property
    def array(self) -> np.ndarray:
        return np.array(self.values, object if self.is_text else None)

    def levels(self, given: Any) -> Int[np.ndarray, " rows"]:
        """The level of each value, or -1. A fraction may be off by the rounding of single precision."""
        given = np.asarray(given)
        if self.is_text or given.dtype.kind not in "iufb":
            names = list(map(label, self.values))
            distinct, kind = np.unique(given.astype(str), return_inverse=True)
            return np.array([-1 if (at := find(each, names)) is None else at for each in distinct], int)[kind]
        values = self.array
        order = np.argsort(values)
        ranked = values[order]
        nearest = np.searchsorted((ranked[1:] + ranked[:-1]) / 2, given)
        slack = 0
        if values.dtype.kind == "f":
            gap = np.diff(ranked).min(initial=max(np.abs(ranked).max(), 1))
            slack = np.minimum(1e-7 * (gap + np.abs(ranked[nearest])), gap / 100)
        return np.where(np.abs(given - ranked[nearest]) <= slack, order[nearest], -1)

    def span(self) -> str:
        shown = [repr(each) if self.is_text else label(each) for each in self.values]
        return ", ".join(shown if len(shown) <= 6 else [*shown[:2], "...", shown[-1]])


def keys_of(variables: tuple[Variable, ...], levels: Levels) -> Int[np.ndarray, " rows"]:
    """One whole number for each combination of levels. The last variable varies fastest."""
    keys = np.zeros(levels.shape[1], np.int64)
    for variable, level in zip(variables, levels, strict=True):
        keys = keys * len(variable.values) + level
    return keys


def levels_of(variables: tuple[Variable, ...], keys: Int[np.ndarray, " rows"]) -> Levels:
    return np.array(np.unravel_index(keys, [len(each.values) for each in variables]))


def describe(variables: tuple[Variable, ...], levels: Iterable[int]) -> str:
    pairs = zip(variables, levels, strict=False)
    return ", ".join(f"{variable.name}={label(variable.values[level])}" for variable, level in pairs)


class States(eqx.Module):
    """Some combinations of the variables' values, in rising order of their keys."""

    levels: Int[Any, "variables states"]
    variables: tuple[Variable, ...] = eqx.field(static=True)

    def __len__(self) -> int:
        return self.levels.shape[-1]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.variables)

    def values(self, at: Any = slice(None)) -> dict[str, np.ndarray]:
        """Each variable's value in these states."""
        pairs = zip(self.variables, np.asarray(self.levels), strict=True)
        return {variable.name: variable.array[level[at]] for variable, level in pairs}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.values()).rename_axis("state")

    def describe(self, state: int) -> str:
        return describe(self.variables, np.asarray(self.levels)[:, state])

    def find(self, levels: Levels) -> Int[np.ndarray, " rows"]:
        """The state with each column of levels, or -1 if it is not kept."""
        own, wanted = (keys_of(self.variables, np.asarray(each)) for each in (self.levels, levels))
        at = np.minimum(np.searchsorted(own, wanted), len(own) - 1)
        return np.where(own[at] == wanted, at, -1)

    def obstacle(self, levels: Int[np.ndarray, " variables"]) -> str:
        """Why a combination is not kept: the first variable whose value does not go with those before it."""
        agree = np.logical_and.accumulate(np.asarray(self.levels) == levels[:, None])
        first = int(agree.any(axis=1).argmin())
        variable, possible = self.variables[first], np.asarray(self.levels)[first]
        possible = np.unique(possible[agree[first - 1]] if first else possible)
        reached = Variable(variable.name, tuple(variable.values[each] for each in possible))
        given = f" with {describe(self.variables[:first], levels)}" if first else ""
        return (
            f"{variable.name!r} cannot be {label(variable.values[levels[first]])}{given}; "
            f"the model reaches only {reached.span()}"
        )

    def matching(self, given: Mapping[str, Any]) -> Bool[np.ndarray, " states"]:
        """Which states have these values. A list stands for any of its values."""
        kept = np.ones(len(self), bool)
        for name, levels in wanted_levels(self.variables, given).items():
            kept &= np.isin(np.asarray(self.levels)[self.names.index(name)], levels)
        return kept


def wanted_levels(variables: tuple[Variable, ...], given: Any) -> dict[str, Int[np.ndarray, " levels"]]:
    """The levels in {variable: a value, or a list of values}."""
    known, found = {each.name: each for each in variables}, {}
    if not isinstance(given, Mapping):
        raise InputError(f"Give a state as {{{variables[-1].name!r}: value, ...}}, not {given!r:.60}.")
    for name, value in given.items():
        require_known(name, known, "state variable")
        values = np.ravel(value)
        found[name] = known[name].levels(values)
        if not len(values) or found[name].min() < 0:
            missing = values.tolist()[found[name].argmin()] if len(values) else value
            raise InputError(f"{name!r} has no value {missing!r}. Its values are {known[name].span()}.")
    return found


def combinations(variables: tuple[Variable, ...], given: Any) -> Int[np.ndarray, " rows"]:
    """The keys of every state with the given values. A variable that is left out takes all of its own."""
    wanted = wanted_levels(variables, given)
    levels = [np.unique(wanted.get(each.name, np.arange(len(each.values)))) for each in variables]
    limits.STATES.check(math.prod(map(len, levels)), f"A grid of {' x '.join(str(len(x)) for x in levels)}")
    return keys_of(variables, np.array([each.ravel() for each in np.meshgrid(*levels, indexing="ij")]))


class State(dict[str, Any]):
    """The `s` that a user's function reads. Its absent names are not mistaken for absent parameters."""

    def __missing__(self, name: str) -> Any:
        require_known(name, self, "state variable or covariate")
