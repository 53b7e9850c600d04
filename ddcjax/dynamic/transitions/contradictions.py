"""Where a panel contradicts a declared law of motion, with the likely cause and its remedy.

No law is exact on real data, so a difference is reported only if it is both beyond chance and large.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np
from jaxtyping import Float

from ddcjax.dynamic.checks import as_sparse
from ddcjax.dynamic.finite_horizon.ageing import Ageing
from ddcjax.dynamic.transitions.moves import DIRECTIONS, Codes, Moves, upper_half
from ddcjax.errors import DataWarning, warn
from ddcjax_kernels.linalg.kronecker import Kronecker
from ddcjax_kernels.linalg.operators import Banded, Dense, LowRank, Operator, Sparse, summands
from ddcjax_kernels.linalg.structure import MAX_DENSE_STATES

# What counts as large: a difference of shares, a correlation, and an error in the state after a reset, in
# standard deviations of the state. The two conventions for Rust's new engines are well within the last.
_SHARE, _CORRELATION, _RESET_ERROR = 0.1, 0.3, 0.08
_BY_FREQUENCY = "estimate the transitions by frequency"


def report(found: Iterable[str]) -> None:
    for message in dict.fromkeys(found):
        warn(f"The data contradict the transitions. {message}", DataWarning)


def choice_lag(moves: Moves, reset: Sequence[str] = ()) -> tuple[int, str]:
    """By how many rows the choices seem to be recorded late (1, 0 or -1), and what shows it.

    Given the state on its own row, a choice is independent of the move before it and of the move after next.
    An action in `reset` is declared to move the state, which lets all states be pooled.
    """
    parts = [(part, part.direction) for part in moves.by_variable()]

    def strongest(lag: int, pooled: bool) -> tuple[float, str]:
        known, found = moves.choices[lag] >= 0, []
        seen = moves if lag >= 0 else moves.where(known)
        strata = None if pooled else seen.whole[lag == 1]
        for part, direction in parts:
            size, action, way = seen.association(seen.choices[lag], direction[known], strata)
            when = "just before" if lag == 1 else "one period later than it should after"
            found.append(
                (size, f"{_sentence(part.name)} {DIRECTIONS[way]} {when} {moves.actions[action]!r}.")
            )
        return max(found)

    for pooled in (True, False) if reset else (False,):
        (size, shown), lag = max((strongest(lag, pooled), lag) for lag in (1, -1))
        if size > (2 if pooled else 1) * _CORRELATION and size > strongest(0, pooled)[0] + _CORRELATION:
            return lag, shown
    return 0, ""


def timing(moves: Moves, reset: Sequence[str] = ()) -> list[str]:
    lag, shown = choice_lag(moves, reset)
    return [f"{shown} {_realign(lag)}"] if lag else []


def _realign(lag: int) -> str:
    return (
        f"The choice seems to be recorded one row {'late' if lag == 1 else 'early'}: it belongs on the row with "
        f"the state in which it was made. Use transitions.align_choices(panel, lag={lag})."
    )


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def of_terminal(moves: Moves, terminal: Sequence[str]) -> Iterator[str]:
    for action in terminal:
        if len(rows := moves.rows[moves.after(action)]):
            yield (
                f"{action!r} ends the problem, but the unit is seen again after it, as in "
                f"{moves.panel.locate(rows[0])}. Drop the rows that follow it, or do not declare it terminal."
            )


def of_reset(moves: Moves, action: str) -> Iterator[str]:
    """After a reset, the next state must not depend on this one."""
    parts = moves.where(moves.after(action)).by_variable()
    for part in parts if len(parts[0]) else ():
        distance, ends = np.abs(part.following - part.state), np.sort(part.following)
        reach = np.median(distance)
        near = np.searchsorted(ends, part.state + reach, "right") - np.searchsorted(ends, part.state - reach)
        halves = part.association(upper_half(part.state), upper_half(part.following))[0]
        if halves < _CORRELATION and not part.differs(distance <= reach, near / len(part), 2 * _SHARE):
            continue
        if len(parts) == 1 and (part.direction > 0).all():
            yield _never_reset(part, action)
        else:
            remedy = ", or give each state variable its own transitions" * (len(parts) > 1)
            yield (
                f"{action!r} is in reset, but where {part.name} goes after it depends on where it was. "
                f"Take it out of reset and {_BY_FREQUENCY}{remedy}."
            )


def _never_reset(moves: Moves, action: str) -> str:
    return (
        f"{_sentence(moves.name)} never falls in the {len(moves):,} moves after {action!r}, which should reset it. "
        "If it is a running total, like an odometer, use "
        f"transitions.since_reset(panel, actions, reset={action!r}). Otherwise correct reset."
    )


def of_increments(moves: Moves, size: int, reset: Sequence[str], step_after_reset: bool) -> Iterator[str]:
    """Steps must be alike after every action and in every state, and a reset must lead where it is said to."""
    ordinary = moves.where(~moves.after(*reset))
    steps = ordinary.following - ordinary.state
    if (steps < 0).any():
        fallen = ordinary.where(steps < 0)
        action = moves.actions[np.bincount(fallen.action).argmax()]
        first = moves.panel.locate(fallen.rows[fallen.after(action)][0])
        yield (
            f"{_sentence(moves.name)} falls in {fallen.after(action).sum():,} of {moves.after(action).sum():,} moves "
            f"after {action!r}, as in {first}. If {action!r} renews it, name that action in reset. "
            f"Otherwise correct those rows, or {_BY_FREQUENCY}."
        )
        return
    # Near the last state, steps are cut short.
    ordinary = ordinary.where(ordinary.state + steps.max(initial=0) < size)
    steps = ordinary.following - ordinary.state
    if not len(ordinary):
        return
    for action in reset:
        if len(renewed := moves.where(moves.after(action))):
            spread = np.sqrt(moves.mean((moves.state - moves.mean(moves.state)) ** 2))
            yield from list(of_reset(renewed, action)) or _of_restart(
                renewed, ordinary, spread, step_after_reset
            )
    for index, action in enumerate(moves.actions):
        if (chosen := ordinary.action == index).any() and _unlike(ordinary, steps, chosen, _SHARE):
            own, rest = (ordinary.where(each).mean(steps[each]) for each in (chosen, ~chosen))
            yield (
                f"The actions move {moves.name} differently: its mean step is {own:.2f} after {action!r} and "
                f"{rest:.2f} otherwise, but increments give them all one random step. {_sentence(_BY_FREQUENCY)}."
            )
            return
    at_top = ordinary.state == (top := int(max(moves.state.max(), moves.following.max())))
    units = np.unique(moves.panel.unit[ordinary.rows[at_top]])
    if len(units) >= 5 and _unlike(ordinary, steps, at_top, _SHARE):
        yield (
            f"{_sentence(moves.name)} stops rising at the last of its first {top + 1} values, but the model lets it "
            f"rise through {size}. If it is capped there, give the model {top + 1} states."
        )
    elif _unlike(ordinary, steps, upper_half(ordinary.state) == 1, 4 * _SHARE):
        yield (
            f"{_sentence(moves.name)} takes other steps where it is high than where it is low, but increments are "
            f"the same everywhere. Use bins of equal width, or {_BY_FREQUENCY}."
        )


def _unlike(moves: Moves, steps: Codes, chosen: np.ndarray, by: float) -> bool:
    """Whether the steps of the chosen moves have another distribution than the rest, where the two differ most."""
    if chosen.all() or not chosen.any():
        return False
    own, rest = (np.bincount(steps, moves.weight * each).cumsum() for each in (chosen, ~chosen))
    gaps = np.abs(own / own[-1] - rest / rest[-1])
    return gaps.max() > by and moves.association(chosen * 1, (steps > gaps.argmax()) * 1)[0] > 0


def _of_restart(renewed: Moves, ordinary: Moves, spread: float, step_after_reset: bool) -> Iterator[str]:
    """Compare the state after a reset with an ordinary step from 0, or with 0 itself."""
    action, ends = renewed.actions[renewed.action[0]], renewed.following
    steps = ordinary.following - ordinary.state
    observed, declared = renewed.mean(ends), ordinary.mean(steps) * step_after_reset
    is_large = abs(observed - declared) > _RESET_ERROR * spread or (
        step_after_reset and ends.max() < steps.min()
    )
    both = replace(
        renewed, rows=np.r_[renewed.rows, ordinary.rows], weight=np.r_[renewed.weight, ordinary.weight]
    )
    unlike = _unlike(both, np.r_[ends, steps], np.arange(len(both)) < len(renewed), _SHARE)
    if not is_large or (step_after_reset and not unlike):
        return
    if (renewed.direction > 0).all() and renewed.state.min() > steps.max():
        yield _never_reset(renewed, action)
        return
    if not ends.any():
        remedy = "The reset is certain: set step_after_reset=False."
    elif unlike or ends.max() > steps.max():
        remedy = f"{_sentence(_BY_FREQUENCY)}, with the same reset."
    else:
        remedy = "An ordinary step follows the reset: set step_after_reset=True."
    yield (
        f"After {action!r}, {renewed.name} is on average {observed:.2f} above its first value, where the model has "
        f"{declared:.2f}. {remedy}"
    )


def of_exogenous(moves: Moves) -> Iterator[str]:
    for part in moves.by_variable():
        # Even a rare action matters here, so any correlation beyond chance is followed up.
        size, action, way = part.association(part.action, part.direction, moves.state)
        if size > 0:
            chosen, event = part.action == action, part.direction == way
            hits, total = (np.bincount(moves.state, part.weight * ~chosen * each) for each in (event, 1))
            share = hits / np.maximum(total, 1e-300)
            if part.where(chosen).mean((event - share[moves.state])[chosen]) > _SHARE:
                yield (
                    f"{_sentence(part.name)} is declared exogenous, but {DIRECTIONS[way]} more often after "
                    f"{moves.actions[action]!r} than after other actions. Remove exogenous."
                )


def of_independence(parts: Sequence[Moves]) -> Iterator[str]:
    """Given the action, each variable must move regardless of the others' values and moves."""
    for part, other in permutations(parts, 2):
        own = part.state * len(part.actions) + part.action
        for group, link in ((upper_half(other.state), "the value"), (other.direction, "the move")):
            if part.association(group, part.direction, own)[0] > _CORRELATION / 2:
                yield (
                    f"How {part.name} moves depends on {link} of {other.name}, but they are declared independent. "
                    "Give the whole state one law of motion."
                )
                return


def of_matrices(moves: Moves, operators: Sequence[Operator], slack: float = 0.0) -> list[str]:
    """Compare with one matrix per action. Shares may be off by a further `slack`, if those are estimates."""

    def compared(seen: Moves, order: Sequence[Operator]) -> Iterator[str]:
        for action, operator in zip(moves.actions, order, strict=True):
            yield from _of_matrix(seen.where(seen.after(action)), operator, float(np.std(moves.state)), slack)

    if not len(moves) or not (found := list(compared(moves, operators))):
        return []
    for lag in (1, -1):
        if len(other := moves.lagged(lag)) > len(moves) / 3 and not any(compared(other, operators)):
            return [f"{found[0]} {_realign(lag)}"]
    if len(operators) == 2 and all(map(summands, operators)) and not any(compared(moves, operators[::-1])):
        return [
            f"{found[0]} The two matrices fit if they are swapped. Check their order, and the choices' codes."
        ]
    remedy = f"Correct the matrix, whose rows are today's states, or the numbering of the states; or {_BY_FREQUENCY}."
    return [each if "since_reset" in each else f"{each} {remedy}" for each in found]


def _of_matrix(moves: Moves, operator: Operator, spread: float, slack: float) -> Iterator[str]:
    if isinstance(operator, Ageing):
        ages = moves.whole[0] // operator.states_per_age * operator.stacked
        for age in np.unique(ages).tolist():
            for message in _of_matrix(moves.where(ages == age), operator.at(age), spread, slack):
                yield f"At age {age}: " * operator.stacked + message
                return
        return
    if isinstance(operator, Kronecker):
        parts = moves.by_variable([each.in_size() for each in operator.factors])
        for part, factor in zip(parts, operator.factors, strict=True):
            yield from _of_matrix(part, factor, float(np.std(part.state)) if len(part) else 0, slack)
        return
    if not len(moves) or (below := _distribution(operator)) is None:
        return
    action, state = moves.actions[moves.action[0]], moves.state
    if isinstance(operator, LowRank) and len(operator.right) == 1:
        declared = np.asarray(operator.right)[0] @ np.arange(operator.in_size())
        if moves.mean(np.abs(moves.following - declared)) < _RESET_ERROR * spread:
            return
    lower, upper, falls, at_most = (
        below(state, to) for to in (moves.following, moves.following + 1, state, state + 1)
    )
    impossible = upper - lower < 1e-12
    if moves.mean(impossible) > slack and (not slack or moves.differs(impossible, slack, 0)):
        at = int(impossible.argmax())
        if (moves.direction > 0).all() and (falls[impossible] > 1 - 1e-9).sum() >= max(3, len(moves) / 2):
            yield _never_reset(moves, action)
            return
        yield (
            f"{impossible.sum():,} of {len(moves):,} moves after {action!r} are impossible under its matrix: "
            f"{moves.name} goes from {state[at]} to {moves.following[at]} (counting from 0) after "
            f"{moves.panel.locate(moves.rows[at])}."
        )
        return
    for way, chance in enumerate((falls, at_most - falls, 1 - at_most)):
        if moves.differs(event := moves.direction == way, chance, _SHARE + slack):
            yield (
                f"After {action!r}, {moves.name} {DIRECTIONS[way]} in {moves.mean(event):.0%} of {len(moves):,} "
                f"moves, where its matrix gives {moves.mean(chance):.0%}."
            )
            return
    # The middle of a move's step in the distribution function has mean 1/2.
    if moves.differs(rank := (lower + upper) / 2, 0.5, _SHARE + slack):
        side = "higher" if moves.mean(rank) > 0.5 else "lower"
        yield f"After {action!r}, {moves.name} ends {side} than its matrix says."


def _distribution(operator: Operator) -> Callable[[Codes, Codes], Float[np.ndarray, " moves"]] | None:
    """P(next state < to | state), or None for an operator whose entries are too costly to list."""
    size, parts = operator.in_size(), summands(operator)
    if not parts or (
        size > MAX_DENSE_STATES and not all(isinstance(p, Banded | Dense | LowRank | Sparse) for p in parts)
    ):
        return None

    def of_part(part: Operator) -> Callable[[Codes, Codes], np.ndarray]:
        if isinstance(part, LowRank):
            left, running = np.asarray(part.left), np.asarray(part.right).T.cumsum(axis=0)
            right = np.pad(running, [(1, 0), (0, 0)])
            return lambda state, to: (left[state] * right[to]).sum(axis=1)
        matrix = as_sparse(part).tocsr().sorted_indices()
        cells = np.repeat(np.arange(size) * size, np.diff(matrix.indptr)) + matrix.indices
        sums = np.r_[0, matrix.data.cumsum()]
        return lambda state, to: sums[np.searchsorted(cells, state * size + to)] - sums[matrix.indptr[state]]

    functions = list(map(of_part, parts))
    return lambda state, to: np.sum([each(state, to) for each in functions], axis=0)
