"""States named by the values of their variables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ddcjax.data.names import find, label
from ddcjax.data.panel import StateVariable
from ddcjax.errors import InputError, require_known, suggestion


def is_text(variable: StateVariable) -> bool:
    return variable.values.dtype == object


def numbers_of(variable: StateVariable) -> Float[np.ndarray, " levels"]:
    """What a variable stands for in a formula. Labels are only ever compared, so their positions serve."""
    return (np.arange(len(variable.values)) if is_text(variable) else variable.values).astype(float)


def numbered(name: str, size: int, first: int | None) -> StateVariable:
    return StateVariable(name, np.arange(size) + (first or 0), closed=False)


@dataclass(frozen=True)
class StateSpace:
    """Every combination of the variables' values. The last variable varies fastest."""

    variables: dict[str, StateVariable]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(variable.values) for variable in self.variables.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def levels(self) -> dict[str, Int[np.ndarray, " states"]]:
        """The position of each variable's value, in each state."""
        return dict(zip(self.variables, np.unravel_index(np.arange(self.size), self.shape), strict=True))

    def numbers(self) -> dict[str, Float[np.ndarray, " states"]]:
        return {name: numbers_of(self.variables[name])[at] for name, at in self.levels().items()}

    def labels(self, name: str) -> list[str]:
        variable = self.variables[name]
        return list(variable.labels or map(label, variable.values.tolist()))

    def index(self, given: Any) -> int:
        """The state with these values. One variable's value may stand alone."""
        if not isinstance(given, Mapping):
            if len(self.variables) > 1:
                example = ", ".join(f"{name} = ..." for name in self.variables)
                raise InputError(f"Give a value for each state variable: {{ {example} }}.")
            given = dict.fromkeys(self.variables, given)
        for name in given:
            require_known(name, self.variables, "state variable")
        if missing := [name for name in self.variables if name not in given]:
            raise InputError(f"Give a value for the state variable {missing[0]!r} too.")
        levels = [self._level(name, given[name]) for name in self.variables]
        return int(np.ravel_multi_index(levels, self.shape))

    def _level(self, name: str, value: Any) -> int:
        variable, labels = self.variables[name], self.labels(name)
        position = find(label(value), labels)
        if position is None and not is_text(variable):
            position = find(label(value), [label(each) for each in variable.values.tolist()])
        if position is None:
            span = f"Its values run from {labels[0]!r} to {labels[-1]!r}."
            hint = suggestion(value, labels) if isinstance(value, str) else span
            raise InputError(f"{name!r} has no value {value!r}. {hint}")
        return position

    def facts(self) -> dict[str, str]:
        facts = {}
        for name in self.variables:
            labels = self.labels(name)
            listed = labels if len(labels) <= 6 else [*labels[:2], "...", labels[-1]]
            facts[f"Values of {name}"] = f"{len(labels):,}: {'; '.join(listed)}"
        return facts
