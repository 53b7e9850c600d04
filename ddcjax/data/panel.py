"""The panel of states and choices, and its tables of counts."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from ddcjax.data import limits
from ddcjax.data.arrays import chunks, in_threads, index_type, looked_up, zeros
from ddcjax.data.checks import Origin, checked_fields
from ddcjax.data.counts import Counts, count_cells
from ddcjax.data.names import action_names, counted, find, label
from ddcjax.data.variables import StateVariable as StateVariable
from ddcjax.errors import DataWarning, InputError, suggestion, warn

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Panel:
    """States and choices of units over time, sorted by unit and period.

    Build one with `read_panel`, or from arrays of one length and in any order. The panel keeps its
    own copy of them. `unit` has 64 bits; the other whole numbers have 32 or 64.

    Attributes:
        unit: Any identifiers on the way in; then codes from 0, which index `unit_labels`.
        period: Whole numbers. Two rows of a unit are consecutive if their periods differ by 1.
        state: Whole numbers from 0. On the way in it may be {variable: its value in each row}, for a model
            with named states; `state_values` gives that back.
        choice: Positions among the model's actions, or codes that index `choice_labels`. Text is
            turned into such codes. `choice_codes` gives positions in either case. For a game it is
            (rows, players), and a unit is a market.
        weight: Sampling weights, or None. A transition has the weight of the row that it starts from.
        increment: The observed step from this row to the next period, -1 where there is none; or None
            if steps are to be read off the states.
        covariates: {name: a number in each row}, each the same in all of a unit's rows.
        outcomes: {name: a number in each row}, observed with the choice. NaN is missing.
        variables: The columns that make up the state. The last varies fastest.
        row: Where each row stood in its source, for messages.
        unit_starts: Unit i holds the rows from `unit_starts[i]` up to `unit_starts[i + 1]`. Not an argument.
    """

    unit: Any
    period: Any
    state: Any
    choice: Any
    weight: Any = None
    increment: Any = None
    unit_labels: Any = None
    choice_labels: Any = None
    variables: tuple[StateVariable, ...] = ()
    row: Any = None
    origin: Origin = field(default_factory=Origin)
    covariates: Any = None
    outcomes: Any = None
    unit_starts: Int[np.ndarray, " units+1"] = field(init=False)

    def __post_init__(self) -> None:
        # The caller may change its arrays or its frame later. What was read from a file is the panel's alone.
        is_lent = self.origin.name in ("", "the data frame")
        for name, value in checked_fields(vars(self), self.origin).items():
            if isinstance(value, np.ndarray):
                is_shared = is_lent and np.may_share_memory(value, getattr(self, name, ()))
                value = value.copy() if is_shared else value.view()
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.unit)

    def __repr__(self) -> str:
        sizes = counted(len(self), "row"), counted(self.n_units, "unit"), counted(self.n_states, "state")
        return f"Panel({', '.join(sizes)})"

    @property
    def n_units(self) -> int:
        return int(self.unit[-1]) + 1

    @property
    def n_players(self) -> int:
        """The number of choices in a row."""
        return self.choice.size // len(self)

    def of_player(self, player: int) -> "Panel":
        """The same rows, with the choices of the player in this position alone."""
        panel = copy.copy(self)
        object.__setattr__(panel, "choice", self.choice.reshape(len(self), -1)[:, player])
        return panel

    @cached_property
    def n_states(self) -> int:
        """The number of states that the state columns define, or else the highest state plus one."""
        if self.variables:
            return math.prod(len(variable.values) for variable in self.variables)
        return int(self.state.max()) + 1

    @property
    def state_variables(self) -> "pd.DataFrame":
        """One row per state and one column per state column. A bin is represented by its midpoint."""
        import pandas as pd

        if not self.variables:
            return pd.DataFrame({"state": np.arange(self.n_states)})
        levels = np.unravel_index(np.arange(self.n_states), [len(each.values) for each in self.variables])
        return pd.DataFrame({v.name: v.values[at] for v, at in zip(self.variables, levels, strict=True)})

    @property
    def has_named_states(self) -> bool:
        """Whether the state was given as {variable: ...}."""
        return any(variable.named for variable in self.variables)

    @property
    def state_values(self) -> dict[str, np.ndarray]:
        """Each state variable's value in each row: numbers, or text in an array of objects."""
        if not self.variables:
            return {}
        levels = np.unravel_index(self.state, [len(each.values) for each in self.variables])
        return {v.name: v.values[at] for v, at in zip(self.variables, levels, strict=True)}

    @property
    def unit_covariates(self) -> dict[str, Float[np.ndarray, " units"]]:
        """Each covariate's value for each unit."""
        return {name: values[self.unit_starts[:-1]] for name, values in self.covariates.items()}

    @cached_property
    def state_labels(self) -> tuple[str, ...]:
        """One label per state: "3" or "[0, 5000)" for one column, "age=3, size=large" for several."""
        return tuple(map(self.state_label, range(self.n_states)))

    def state_label(self, state: int) -> str:
        """The label of one state."""
        parts, rest = [], int(state)
        for variable in reversed(self.variables):
            rest, level = divmod(rest, len(variable.values))
            text = variable.labels[level] if variable.labels else label(variable.values[level])
            parts.append(f"{variable.name}={text}" if len(self.variables) > 1 else text)
        return ", ".join(reversed(parts)) if parts else str(state)

    @cached_property
    def has_next(self) -> Bool[np.ndarray, " rows"]:
        """Whether the next row is the same unit one period later."""
        follows, period = zeros(len(self), bool), self.period
        in_threads(
            lambda rows: np.equal(period[1:][rows] - period[rows], 1, out=follows[rows]),
            chunks(len(self) - 1),
        )
        follows[self.unit_starts[1:] - 1] = False
        return follows

    def to_frame(self) -> "pd.DataFrame":
        """The rows as a data frame, with the labels of units and choices."""
        import pandas as pd

        choice = self.choice if self.choice_labels is None else np.array(self.choice_labels)[self.choice]
        columns = {"unit": self.unit_labels[self.unit], "period": self.period, "state": self.state}
        columns |= (
            {"choice": choice} if choice.ndim == 1 else {f"choice[{i}]": c for i, c in enumerate(choice.T)}
        )
        columns |= {"weight": self.weight, "increment": self.increment}
        frame = pd.DataFrame({name: column for name, column in columns.items() if column is not None})
        frame = frame.astype({name: np.int64 for name in frame if frame[name].dtype == np.int32})
        named = self.state_values if any(variable.closed for variable in self.variables) else {}
        for name, values in (named | self.covariates | self.outcomes).items():
            frame[f"{name}_value" if name in frame else name] = values
        return frame

    def describe(self, n_states: int | None = None, actions: Sequence[str] | None = None) -> dict[str, str]:
        """The data as read, as label -> text. Give the model's states and actions to check against them."""
        if n_states is not None:
            self._check_states(n_states)
        n_states = n_states or self.n_states
        lengths, transitions = np.diff(self.unit_starts), int(self.has_next.sum())
        players = map(self.of_player, range(self.n_players))
        codes = np.concatenate([p.choice if actions is None else p.choice_codes(actions) for p in players])
        names = actions or self.choice_labels
        if names is None:
            values, codes = np.unique(codes, return_inverse=True)
            names = values.tolist()
        chosen = zip(names, np.bincount(codes, minlength=len(names)), strict=True)
        unvisited, examples = never_visited(self, n_states)
        shortest, longest = lengths.min(), lengths.max()
        facts = {
            "Rows": f"{len(self):,}",
            "Units": f"{self.n_units:,}",
            "Rows per unit": f"{shortest:,}" + (f" to {longest:,}" if longest > shortest else ""),
            "Transitions": f"{transitions:,}",
            "Gaps in time": f"{len(self) - self.n_units - transitions:,}",
            "Rows dropped for missing values": f"{self.origin.dropped_missing:,}",
            "Rows dropped as duplicates": f"{self.origin.dropped_duplicates:,}",
            "States": f"{n_states:,}",
            "States never visited": f"{unvisited:,}" + (f" ({examples})" if unvisited else ""),
            "Choices": ", ".join(f"{name}: {count:,}" for name, count in chosen),
        }
        for name, values in self.unit_covariates.items():
            facts[f"Covariate {name}"] = f"{counted(len(np.unique(values)), 'value')}, mean {values.mean():g}"
        for name, values in self.outcomes.items():
            facts[f"Outcome {name}"] = f"observed in {counted(int(np.isfinite(values).sum()), 'row')}"
        if self.weight is not None:
            facts["Weights"] = f"{self.weight.min():g} to {self.weight.max():g}, sum {self.weight.sum():g}"
        if self.origin.notes:
            facts["Notes"] = " ".join(self.origin.notes)
        return facts

    def choice_codes(self, actions: Sequence[str]) -> Int[np.ndarray, " rows"]:
        """Each row's choice as a position in `actions`. Letter case and stray spaces do not matter."""
        actions = tuple(actions)
        if self.n_players > 1:
            raise InputError(
                f"There are {self.n_players} choices in {self.locate(0)}, as in every row, where one agent's is "
                "needed. Give choice= one column, or use a Game."
            )
        if self.choice_labels is None:
            return self._positions(self.choice, actions)
        found = [find(name, actions) for name in self.choice_labels]
        values = self.origin.choice_values
        if values is not None and all(position is None for position in found):
            codes = self._positions(np.array(values)[self.choice], actions)
            rows = np.unique(self.choice, return_index=True)[1]
            pairs = (f"{self.choice_labels[self.choice[i]]!r} is {actions[codes[i]]!r}" for i in rows)
            warn(
                f"No value label names an action, so the numbers behind them are used: {', '.join(pairs)}. "
                "Set choices={label: action} to confirm or change this.",
                DataWarning,
            )
            return codes
        if found == list(range(len(found))):
            return self.choice
        codes = looked_up(np.array([-1 if at is None else at for at in found], np.int32), self.choice)
        if codes.min() < 0:
            row = int(codes.argmin())
            name = self.choice_labels[self.choice[row]]
            raise InputError(
                f"Unknown choice {name!r} in {self.locate(row)}. {suggestion(name, actions)} "
                "To rename the choices of a file, set choices={value: action}."
            )
        return codes

    def tabulate(self, cell: Any, shape: int | Sequence[int]) -> Counts:
        """Count the rows by `cell`, a flat index into a table of this shape; -1 leaves a row out."""
        shape = tuple(np.atleast_1d(shape).tolist())  # type: ignore[arg-type]
        size, cell = math.prod(shape), np.asarray(cell)
        if cell.shape != (len(self),) or cell.dtype.kind not in "iu":
            raise InputError(f"Give one whole-numbered cell for each of the panel's {len(self):,} rows.")
        if cell.min() < -1 or cell.max() >= size:
            row = int(np.argmax((cell < -1) | (cell >= size)))
            raise InputError(f"Cell {cell[row]} in {self.locate(row)} is outside a table of shape {shape}.")
        return count_cells(cell.__getitem__, self.unit_starts, self.weight, shape)

    def choice_counts(self, n_states: int, actions: Sequence[str], skip_first: bool = False) -> Counts:
        """Counts by (state, action). `skip_first` leaves out each unit's first row, as Rust (1987) does."""
        self._check_states(n_states)
        codes, index = self.choice_codes(actions), index_type(n_states * len(actions))

        def cells(rows: slice) -> np.ndarray:
            cell = np.multiply(self.state[rows], len(actions), dtype=index)
            cell += codes[rows]
            if skip_first:
                cell[np.diff(self.unit[rows], prepend=-1) != 0] = -1
            return cell

        return count_cells(cells, self.unit_starts, self.weight, (n_states, len(actions)))

    def transition_counts(self, n_states: int, actions: Sequence[str]) -> Counts:
        """Counts by (action, state, next state). None crosses a gap in time or two units."""
        cells = self._transition_cells(n_states, actions)
        return count_cells(cells, self.unit_starts, self.weight, (len(actions), n_states, n_states))

    def sparse_transition_counts(self, n_states: int, actions: Sequence[str]) -> list[csr_array]:
        """The totals of `transition_counts` as one sparse matrix per action, for large state spaces."""
        cell = self._transition_cells(n_states, actions)(slice(None))[self.has_next]
        weight = np.ones(len(cell)) if self.weight is None else self.weight[self.has_next]
        stacked = csr_array((weight, np.divmod(cell, n_states)), shape=(len(actions) * n_states, n_states))
        return [stacked[i * n_states : (i + 1) * n_states] for i in range(len(actions))]

    def increment_counts(
        self,
        actions: Sequence[str],
        reset: Sequence[str] = (),
        reset_from: int | None = 0,
        n_states: int | None = None,
    ) -> Counts:
        """Counts of the steps 0, 1, 2, ... that the state takes from one period to the next.

        A panel with an `increment` array is counted from that array instead of its states.

        Args:
            actions: The model's action names.
            reset: The actions that renew the state.
            reset_from: The state from which the step after a renewal is measured. Rust (1987) rounds
                the mileage of a new engine up, so that state 0 is one step away: that is -1 here.
                None leaves those steps out, for a renewal that leads to one state for certain.
            n_states: If given, steps are left out that start so near the last state that the longest
                step would be cut short there. Counting them would favour short steps.
        """
        reset = action_names(reset, actions)
        if n_states is not None:
            self._check_states(n_states)
        renews = np.array([name in reset for name in actions])[self.choice_codes(actions)]
        start = np.where(renews, reset_from or 0, self.state)
        if self.increment is not None:
            gap = ~self.has_next
            gap[self.unit_starts[1:] - 1] = False
            step = np.where(gap, -1, self.increment)
        else:
            step = np.roll(self.state, -1) - start
            falls = (step < 0) & self.has_next
            if falls.any():
                row = int(falls.argmax())
                raise InputError(
                    f"The state falls from {start[row]} to {self.state[row + 1]} after {self.locate(row)}, "
                    "but increments cannot be negative. Name the actions that renew the state in reset, "
                    "or estimate the transitions by frequency."
                )
            step[~self.has_next] = -1
        if reset_from is None:
            step[renews] = -1
        longest = int(step.max())
        if n_states is not None:
            step = np.where(start + longest < n_states, step, -1)
        if step.max() < 0:
            raise InputError(
                "There is no increment to count: no unit is seen in two consecutive periods"
                + (" away from the last state" if longest >= 0 else "")
                + ". If the periods are several apart, set period_step."
            )
        return self.tabulate(step, longest + 1)

    def locate(self, row: int) -> str:
        """A row of the panel in the words of its source, such as "line 7 of buses.csv"."""
        place = self.origin.place(row if self.row is None else self.row[row])
        if self.origin.name:
            return place
        return f"{place} (unit {label(self.unit_labels[self.unit[row]])}, period {self.period[row]})"

    def _transition_cells(self, n_states: int, actions: Sequence[str]) -> Callable[[slice], np.ndarray]:
        self._check_states(n_states)
        codes, index = self.choice_codes(actions), index_type(len(actions) * int(n_states) ** 2)
        has_next = self.has_next

        def cells(rows: slice) -> np.ndarray:
            cell = np.multiply(codes[rows], n_states, dtype=index)
            cell += self.state[rows]
            cell *= n_states
            cell[:-1] += self.state[rows][1:]
            cell[~has_next[rows]] = -1
            return cell

        return cells

    def _positions(self, values: np.ndarray, actions: tuple[str, ...]) -> np.ndarray:
        lowest, highest = int(values.min()), int(values.max())
        inside = lowest >= 0 and highest < len(actions)
        names = [str(name) for name in actions]
        if names != [str(i) for i in range(len(names))] and str(lowest) in names and str(highest) in names:
            seen, codes = np.unique(values, return_inverse=True)
            if all(str(value) in names for value in seen):
                if inside and any(names[value] != str(value) for value in seen):
                    raise InputError(
                        f"The choices {seen.tolist()} may be names or positions of the actions {actions}. "
                        "Set choices={value: action} to say which."
                    )
                return np.array([names.index(str(value)) for value in seen])[codes]
        if not inside:
            row = int(np.argmax((values < 0) | (values >= len(actions))))
            example = {lowest + i: name for i, name in enumerate(actions)}
            raise InputError(
                f"Choice {values[row]} in {self.locate(row)} is not a position among the actions {actions}, "
                f"which count from 0. Say what the numbers mean, as in choices={example}."
            )
        return values

    def _check_states(self, n_states: int) -> None:
        limits.STATES.check(n_states, f"A model with {n_states:,} states")
        if any(variable.closed for variable in self.variables) and self.n_states != n_states:
            sizes = " x ".join(f"{len(each.values)} of {each.name!r}" for each in self.variables)
            raise InputError(
                f"The state columns define {self.n_states} states ({sizes}), but the model has {n_states}. "
                "List every value of a column in levels, including those never visited."
            )
        lowest, first = int(self.state.min()), self.origin.first_state
        if self.state.max() >= n_states:
            row, shift = int(np.argmax(self.state >= n_states)), first or 0
            hint = "Give the model more states, or put the column into bins."
            if lowest >= 1 and not shift:
                hint = f"No row has state 0: if the data count from 1, set first_state=1. {hint}"
            raise InputError(
                f"State {self.state[row] + shift} in {self.locate(row)} is out of range: the model has "
                f"{n_states} states, {shift} to {n_states - 1 + shift}. {hint}"
            )
        if first is None and lowest == 1:
            raise InputError(
                f"The lowest state in {self.origin.name or 'the data'} is 1, so states may count from 1. Set "
                "first_state=1 if they do, or first_state=0 if state 0 is never visited."
            )


def never_visited(panel: Panel, n_states: int) -> tuple[int, str]:
    """How many states no row is in, and the first few of them."""
    if panel.has_named_states:  # Their combinations may be too many to list.
        seen = np.unique(panel.state)
        count, states = n_states - len(seen), np.setdiff1d(np.arange(min(len(seen) + 6, n_states)), seen)
    else:
        states = np.flatnonzero(np.bincount(panel.state, minlength=n_states) == 0)
        count = len(states)
    if any(variable.closed for variable in panel.variables):
        names = [panel.state_label(state) for state in states[:5]]
    else:
        names = [str(state + (panel.origin.first_state or 0)) for state in states[:5]]
    return count, "; ".join(names) + ("; ..." if count > 5 else "")
