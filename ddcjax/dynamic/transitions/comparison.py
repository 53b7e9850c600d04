"""A model's law of motion beside the panel that it is to be estimated on."""

from dataclasses import replace

import numpy as np

from ddcjax.data import Panel
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.named.model import NamedModel
from ddcjax.dynamic.transitions import contradictions
from ddcjax.dynamic.transitions.estimated import EstimatedTransitions
from ddcjax.dynamic.transitions.moves import Moves
from ddcjax_kernels import Kronecker
from ddcjax_kernels.arrays import is_traced

# An estimated row of a matrix is compared with other data only if it rests on this many moves.
_FEWEST_MOVES = 100


def compare_with_panel(model: Model, panel: Panel) -> None:
    """Warn where the panel contradicts the model's transitions. Its states must be in range."""
    given, size = model.transitions, model.n_states // (model.horizon or 1)
    if is_traced(given):
        return
    if isinstance(model, NamedModel):
        # Its `check_panel` has refused any impossible move, so only chances are left to compare.
        if not callable(given):
            contradictions.report(contradictions.of_matrices(Moves.of(panel, model.actions), given))
        return
    source = given.source.value if isinstance(given, EstimatedTransitions) else None
    is_compared = source is not None and source[1] is panel.unit_labels
    if is_compared and not model.terminal:
        return
    moves = Moves.of(panel, model.actions)
    found = list(contradictions.of_terminal(moves, model.terminal))
    if not is_compared:
        moves = replace(moves, state=moves.state % size, following=moves.following % size)
        found += _contradictions(model, moves.where(~moves.after(*model.terminal)) if found else moves)
    contradictions.report(found)


def _contradictions(model: Model, moves: Moves) -> list[str]:
    given = model.transitions
    if isinstance(given, EstimatedTransitions):
        found, trials = given.contradictions(moves), np.asarray(given.counts).sum(axis=-1)
        if found or trials.shape not in ((), (len(model.actions), given.n_states)):
            return found
        trials = np.broadcast_to(trials, (len(model.actions), given.n_states))[moves.action, moves.state]
        slack = 3 / np.sqrt(trials[trials >= _FEWEST_MOVES].min(initial=np.inf))
        return contradictions.of_matrices(moves.where(trials >= _FEWEST_MOVES), given.operators(), slack)
    # What a function returns at one value of the parameters says nothing about another.
    if (found := contradictions.timing(moves)) or callable(given):
        return found
    operators = model.operators({})
    found = contradictions.of_matrices(moves, operators)
    for action, operator in zip(model.actions, operators, strict=True):
        if isinstance(operator, Kronecker) and not found:
            sizes = [each.in_size() for each in operator.factors]
            found += contradictions.of_independence(moves.where(moves.after(action)).by_variable(sizes))
    return found
