"""The moves of the state in a panel, and how strongly they speak against a law of motion.

Evidence is Hoeffding's bound n KL(observed share, expected share): its chance of exceeding x is below
exp(-x) in samples of any size. Weights enter the shares, and n is Kish's effective sample size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ddcjax.data import Panel

Codes = Int[np.ndarray, " moves"]
Marks = Bool[np.ndarray, " moves"]

DIRECTIONS = ("falls", "stays", "rises")
# A longer panel is compared on this many evenly spread runs of rows, so that the cost is bounded.
_RUNS, _RUN_LENGTH = 256, 256


@dataclass(frozen=True)
class Moves:
    """Pairs of consecutive rows.

    Attributes:
        state, following: The state, or the one variable in view, before and after each move.
        whole: The whole state before and after.
        choices: By lag: the choice on the row before (-1), on the row that the move starts from (0) and
            on the row that it ends in (1). It is -1 where there is no such row.
        variables: The name and size of each variable in `state`.
        beyond_doubt: The evidence at which a difference is not put down to chance.
    """

    panel: Panel
    actions: tuple[str, ...]
    rows: Codes
    state: Codes
    following: Codes
    whole: tuple[Codes, Codes]
    choices: dict[int, Codes]
    weight: Float[np.ndarray, " moves"]
    variables: tuple[tuple[str, int], ...]
    name: str = "the state"
    beyond_doubt: float = 16.0

    @classmethod
    def of(cls, panel: Panel, actions: Sequence[str]) -> "Moves":
        if len(panel) <= _RUNS * _RUN_LENGTH:
            rows = np.arange(len(panel) - 1)
        else:
            firsts = np.linspace(0, len(panel) - 1 - _RUN_LENGTH, _RUNS).astype(int)
            rows = (firsts[:, None] + np.arange(_RUN_LENGTH)).ravel()

        def continues(at: Codes) -> Marks:
            return (panel.unit[at] == panel.unit[at + 1]) & (panel.period[at + 1] - panel.period[at] == 1)

        rows = rows[continues(rows) & (panel.weight is None or panel.weight[rows] > 0)]
        codes = panel.choice_codes(actions)
        choices = {lag: codes[rows + lag].astype(int) for lag in (-1, 0, 1)}
        choices[-1][~continues(rows - 1) | (rows == 0)] = -1
        whole = panel.state[rows].astype(int), panel.state[rows + 1].astype(int)
        weight = np.ones(len(rows)) if panel.weight is None else panel.weight[rows]
        variables = tuple((repr(each.name), len(each.values)) for each in panel.variables)
        return cls(
            panel, tuple(actions), rows, *whole, whole, choices, weight / weight.max(initial=0), variables
        )

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def action(self) -> Codes:
        return self.choices[0]

    @property
    def direction(self) -> Codes:
        """A position in `DIRECTIONS`."""
        return np.sign(self.following - self.state) + 1

    def after(self, *actions: str) -> Marks:
        return np.array([name in actions for name in self.actions])[self.action]

    def where(self, kept: Marks) -> "Moves":
        at = np.flatnonzero(kept)
        return replace(
            self,
            **{name: getattr(self, name)[at] for name in ("rows", "state", "following", "weight")},
            whole=(self.whole[0][at], self.whole[1][at]),
            choices={lag: codes[at] for lag, codes in self.choices.items()},
        )

    def lagged(self, lag: int) -> "Moves":
        """The moves with the choices that they would have if those were recorded `lag` rows late."""
        return replace(self, choices={0: self.choices[lag]}).where(self.choices[lag] >= 0)

    def by_variable(self, sizes: Sequence[int] | None = None) -> list["Moves"]:
        """The moves of each variable: the panel's own, or those of a state with these `sizes`."""
        own = [size for _, size in self.variables]
        sizes = own if sizes is None else list(sizes)
        if len(sizes) < 2:
            return [self]
        parts = []
        for index, size in enumerate(sizes):
            name = self.variables[index][0] if sizes == own else f"state variable {index + 1}"
            before, after = (
                each // math.prod(sizes[index + 1 :]) % size for each in (self.state, self.following)
            )
            parts.append(replace(self, state=before, following=after, variables=(), name=name))
        return parts

    def mean(self, values: Any) -> float:
        return float((self.weight * values).sum() / self.weight.sum())

    def differs(self, observed: Any, expected: Any, by: float) -> bool:
        """Whether values in [0, 1] miss their expected mean by more than `by`, beyond doubt."""
        if not len(self):
            return False
        share, chance = self.mean(observed), self.mean(expected)
        size = self.weight.sum() ** 2 / (self.weight**2).sum()
        return abs(share - chance) > by and bool(_evidence(share, chance, size) > self.beyond_doubt)

    def association(self, group: Codes, event: Codes, strata: Codes | None = None) -> tuple[float, int, int]:
        """The highest correlation within strata of being in a group and having an event, and those two.

        This is the table of Mantel and Haenszel. A correlation that may be chance counts as 0.
        """
        if not len(self):
            return 0.0, 0, 0
        strata = np.zeros(len(self), int) if strata is None else strata
        if strata.max() > 1000:
            strata = np.unique(strata, return_inverse=True)[1]
        shape = (int(strata.max()) + 1, int(group.max()) + 1, int(event.max()) + 1)
        cell = strata * shape[1] + group
        table = np.bincount(cell * shape[2] + event, self.weight, math.prod(shape)).reshape(shape)
        squares = np.bincount(cell, self.weight**2, shape[0] * shape[1]).reshape(shape[:2])
        groups, events = table.sum(axis=2), table.sum(axis=1)
        # Only a stratum that holds several groups and several events says anything.
        mixed = ((groups > 0).sum(axis=1) > 1) & ((events > 0).sum(axis=1) > 1)
        table, groups, events, squares = table[mixed], groups[mixed], events[mixed], squares[mixed]
        totals, members = groups.sum(axis=1, keepdims=True), groups.sum(axis=0)[:, None]
        observed, expected = table.sum(axis=0), groups.T @ (events / totals)
        variances = np.outer(*((each * (1 - each / totals)).sum(axis=0) for each in (groups, events)))
        with np.errstate(divide="ignore", invalid="ignore"):
            size = members**2 / squares.sum(axis=0)[:, None]
            certain = _evidence(observed / members, expected / members, size) > self.beyond_doubt
            found = np.where(certain, (observed - expected) / np.sqrt(variances), 0)
        best = np.unravel_index(found.argmax(), found.shape)
        return float(found[best]), int(best[0]), int(best[1])


def _evidence(share: Any, chance: Any, size: Any) -> Any:
    share, chance = (np.clip(each, 1e-12, 1 - 1e-12) for each in (share, chance))
    return size * (share * np.log(share / chance) + (1 - share) * np.log((1 - share) / (1 - chance)))


def upper_half(values: Codes) -> Codes:
    """1 for the higher values and 0 for the lower, split as evenly as ties allow."""
    below = np.cumsum(np.bincount(values, minlength=1))
    return (values > np.abs(below - len(values) / 2).argmin()).astype(int)
