"""Transitions estimated from data.

They stay functions of their counts, so that a bootstrap re-estimates them and standard errors can
account for them.
"""

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.data import Counts, Panel
from ddcjax.data.names import action_names
from ddcjax.dynamic.transitions.contradictions import of_increments, of_reset, report, timing
from ddcjax.dynamic.transitions.moves import Moves
from ddcjax.errors import DataWarning, InputError, require_known, warn
from ddcjax.runtime.packing import as_count
from ddcjax.runtime.tracing import HostOnly
from ddcjax_kernels import Banded, Dense, LowRank, as_operator
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.linalg.operators import Operator


class EstimatedTransitions(eqx.Module):
    """Transitions that are a function of a table of counts, multinomial along its last axis.

    `source` holds the `Counts` and the labels of the panel's units, or None in place of the labels.
    """

    counts: Float[Array | np.ndarray, "*conditions outcomes"]
    source: HostOnly
    actions: tuple[str, ...] = eqx.field(static=True)
    n_states: int = eqx.field(static=True)

    @abc.abstractmethod
    def operators(self) -> tuple[Operator, ...]:
        """One operator per action, as a JAX function of `counts`."""

    @abc.abstractmethod
    def outcome(self, state: Array, action: Array, following: Array) -> Array:
        """The flat cell of `counts` that each observed move falls in, or -1 if it is not counted."""

    def leading_rows(self) -> np.ndarray:
        """For each row of `counts`, the one whose probabilities it takes: its own, unless several are pooled."""
        return np.arange(self.counts[..., 0].size)

    def contradictions(self, moves: Moves) -> list[str]:
        """What these moves show to be wrong with the law's form, whatever its counts. Bad timing explains all else."""
        return timing(moves, self.resets()) or list(self.broken_assumptions(moves))

    def resets(self) -> tuple[str, ...]:
        """The actions after which the next value of some state variable does not depend on this one."""
        return ()

    def broken_assumptions(self, moves: Moves) -> Iterable[str]:
        return (message for action in self.resets() for message in of_reset(moves, action))

    def with_counts(self, counts: Any) -> "EstimatedTransitions":
        return eqx.tree_at(lambda each: each.counts, self, counts)

    def _module(self) -> Any:
        """NumPy for concrete counts, so that checking a model compiles nothing."""
        return jnp if is_traced(self) else np


def _steps(probabilities: Any, n_states: int) -> tuple[Any, Any]:
    """The diagonals of a rise by random steps, and its row for state 0."""
    states, steps = np.arange(n_states), np.arange(len(probabilities))
    # taken[k, s] is the step that is really taken from state s when step k is drawn.
    taken = np.minimum(steps[:, None], n_states - 1 - states)
    diagonals = sum(probabilities[k] * (taken[k] == steps[:, None]) for k in steps)
    return diagonals, sum(probabilities[k] * (states == taken[k, :1, None]) for k in steps)


# Every analysis traces this many times.
_kept_steps = jax.jit(_steps, static_argnums=1)


class Increments(EstimatedTransitions):
    """The state rises by a random step, and stays in the last state once there."""

    reset: tuple[str, ...] = eqx.field(static=True)
    step_after_reset: bool = eqx.field(static=True)

    @property
    def probabilities(self) -> Float[Array | np.ndarray, " steps"]:
        """The probability of a step of 0, 1, 2, ..."""
        return self.counts / self.counts.sum()

    def operators(self) -> tuple[Operator, ...]:
        diagonals, from_zero = (_kept_steps if is_traced(self) else _steps)(self.probabilities, self.n_states)
        restart = from_zero if self.step_after_reset else np.eye(1, self.n_states)
        wear = Banded(diagonals, range(len(self.counts)))
        renewal = LowRank(np.ones((self.n_states, 1)), restart)
        return tuple(renewal if action in self.reset else wear for action in self.actions)

    def outcome(self, state: Array, action: Array, following: Array) -> Array:
        renews = jnp.array([name in self.reset for name in self.actions])[action]
        start = jnp.where(renews, 0, state)
        counted = (start + len(self.counts) <= self.n_states) & (self.step_after_reset | ~renews)
        return jnp.where(counted, following - start, -1)

    def resets(self) -> tuple[str, ...]:
        return self.reset

    def broken_assumptions(self, moves: Moves) -> Iterable[str]:
        return of_increments(moves, self.n_states, self.reset, self.step_after_reset)


class Frequencies(EstimatedTransitions):
    """Each row of each matrix is the share of the observed moves."""

    fallback: Float[Array, "actions states states"]
    offsets: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)
    reset: tuple[str, ...] = eqx.field(static=True)

    def operators(self) -> tuple[Operator, ...]:
        module, states, operators = self._module(), np.arange(self.n_states), []
        for index, action in enumerate(self.actions):
            counts, fallback, offsets = self.counts[index], self.fallback[index], self.offsets[index]
            if action in self.reset:
                counts, fallback = counts.sum(axis=0, keepdims=True), fallback[:1]
            elif offsets is not None:
                columns = states[:, None] + offsets
                inside, columns = (columns >= 0) & (columns < self.n_states), columns % self.n_states
                counts, fallback = (table[states[:, None], columns] * inside for table in (counts, fallback))
            total = counts.sum(axis=1, keepdims=True)
            shares = module.where(total > 0, counts / module.where(total > 0, total, 1), fallback)
            if action in self.reset:
                operators.append(LowRank(np.ones((self.n_states, 1)), shares))
            else:
                operators.append(Dense(shares) if offsets is None else Banded(shares.T, offsets))
        return tuple(operators)

    def outcome(self, state: Array, action: Array, following: Array) -> Array:
        return (action * self.n_states + state) * self.n_states + following

    def leading_rows(self) -> np.ndarray:
        leader, pooled = (
            super().leading_rows().reshape(self.counts.shape[:-1]),
            np.isin(self.actions, self.reset),
        )
        leader[pooled] = leader[pooled, :1]
        return leader.ravel()

    def resets(self) -> tuple[str, ...]:
        return self.reset


def _counted(count: Callable[[], Counts], panel: Panel, law: EstimatedTransitions) -> Counts:
    """`count()`. If the panel cannot be counted, the error adds what its moves show under a law of this form."""
    try:
        return count()
    except InputError as error:
        if not (found := law.contradictions(Moves.of(panel, law.actions))):
            raise
        raise InputError(f"{error} The likely cause: {found[0]}") from None


def _source(data: Any, counts: Counts) -> HostOnly:
    if not counts.total.any():
        raise InputError("There is no move to count: no unit is seen in two consecutive periods.")
    return HostOnly((counts, data.unit_labels if isinstance(data, Panel) else None))


def increments(
    data: Panel | Counts | Sequence[float],
    n_states: int,
    actions: Sequence[str],
    *,
    reset: Sequence[str] | str = (),
    step_after_reset: bool = True,
    reset_from: int | None = None,
    check: bool = True,
) -> Increments | tuple[Operator, ...]:
    """Estimate transitions in which the state rises by 0, 1, 2, ... with the same chances everywhere.

    Args:
        data: A panel, or the counts of each step. Numbers that sum to one are taken as known probabilities.
        n_states: The number of states. A step past the last one ends in it.
        actions: The model's action names.
        reset: The actions that send the state back to 0.
        step_after_reset: Whether an ordinary step from 0 follows a reset, as in Rust (1987). If not,
            the next state is 0 for certain.
        reset_from: The state from which the step after a reset is measured in the data. By default it
            is 0, or with `step_after_reset=False` those moves are not counted. Rust's own rule is -1.
        check: Whether to warn where a panel contradicts this law of motion.
    """
    n_states, actions = as_count(n_states, "n_states"), tuple(map(str, actions))
    reset = action_names(reset, actions)
    if isinstance(data, Panel):
        origin = 0 if reset_from is None and step_after_reset else reset_from
        law = Increments(np.ones(1), HostOnly(), actions, n_states, reset, step_after_reset)
        counts = _counted(lambda: data.increment_counts(actions, reset, origin, n_states), data, law)
        report(law.contradictions(Moves.of(data, actions)) if check else ())
    else:
        counts = data if isinstance(data, Counts) else Counts(data)  # type: ignore[arg-type]
    if counts.total.ndim != 1:
        raise InputError(
            f"Give one count for each step 0, 1, 2, ..., not a table of shape {counts.total.shape}."
        )
    found = Increments(counts.total, _source(data, counts), actions, n_states, reset, step_after_reset)
    # As counts they would be a sample of one move, and errors that include the first stage would be huge.
    known = not isinstance(data, Panel | Counts) and abs(counts.total.sum() - 1) < 0.01
    return found.operators() if known else found


def frequencies(
    data: Panel | Counts,
    n_states: int,
    actions: Sequence[str],
    *,
    reset: Sequence[str] | str = (),
    terminal: Sequence[str] | str = (),
    unvisited: str = "stay",
    check: bool = True,
) -> Frequencies:
    """Estimate each row of each transition matrix by the shares of the observed moves.

    Args:
        data: A panel, or counts by (action, state, next state).
        n_states: The number of states.
        actions: The model's action names.
        reset: Actions after which the next state does not depend on this one. Their moves are pooled.
        terminal: Actions that end the problem, after which no move is expected.
        unvisited: The rule for a row with no observed move, which comes with a warning: "stay" in the
            state, move to any state with equal chance ("uniform"), or "error". A row that is empty
            only in a bootstrap replicate keeps its full-sample estimate.
        check: Whether to warn where a panel contradicts this law of motion.
    """
    n_states, actions = as_count(n_states, "n_states"), tuple(map(str, actions))
    reset, terminal = action_names(reset, actions), action_names(terminal, actions)
    require_known(unvisited, ("stay", "uniform", "error"), "rule for unvisited states")
    counts = data
    if isinstance(data, Panel):
        law = Frequencies(np.ones(1), HostOnly(), actions, n_states, np.ones(1), (), reset)  # type: ignore[arg-type]
        counts = _counted(lambda: data.transition_counts(n_states, actions), data, law)
        report(law.contradictions(Moves.of(data, actions)) if check else ())
    if not isinstance(counts, Counts) or counts.total.shape != (len(actions), n_states, n_states):
        raise InputError(f"Give a Panel, or Counts of shape {(len(actions), n_states, n_states)}.")
    source, moves = _source(data, counts), counts.total.copy()
    for action in reset:
        moves[actions.index(action)] = moves[actions.index(action)].sum(axis=0)
        if not moves[actions.index(action)].any():
            raise InputError(f"No move after {action!r} is observed, so where it leads cannot be estimated.")
    empty = moves.sum(axis=2) == 0
    _report_empty(empty & ~np.isin(actions, terminal)[:, None], actions, unvisited)
    moves = np.where(empty[..., None], np.eye(n_states) if unvisited == "stay" else 1.0, moves)
    shares = moves / moves.sum(axis=2, keepdims=True)
    found = [as_operator(matrix) for matrix in shares]
    # Every diagonal within the band is kept, so that other samples from the model fit the same program.
    offsets = tuple(
        tuple(range(min(each.offsets), max(each.offsets) + 1)) if isinstance(each, Banded) else None
        for each in found
    )
    return Frequencies(counts.total, source, actions, n_states, shares, offsets, reset)


def _report_empty(empty: Any, actions: Sequence[str], rule: str) -> None:
    if not empty.any():
        return
    action, state = np.argwhere(empty)[0]
    found = (
        f"No move is observed from {empty.sum()} of {empty.size} pairs of state and action, "
        f"such as {actions[action]!r} in state {state}."
    )
    if rule == "error":
        raise InputError(f"{found} Use fewer states, increments, or another rule for unvisited=.")
    effect = "the state stays as it is" if rule == "stay" else "every next state is equally likely"
    warn(f"{found} There, {effect} (unvisited={rule!r}).", DataWarning)
