"""Building a model from functions of named states."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ddcjax.dynamic.checks import ROW_SUM_TOLERANCE
from ddcjax.dynamic.markov import Markov
from ddcjax.dynamic.named.expectation import Draws
from ddcjax.dynamic.named.model import NamedFiniteHorizon, NamedModel
from ddcjax.dynamic.named.motion import Blocks
from ddcjax.dynamic.named.outcomes import Outcome, checked_outcomes
from ddcjax.dynamic.named.primitives import Motions, Rewards, Setting, required_arguments
from ddcjax.dynamic.named.reach import Law
from ddcjax.dynamic.named.space import AGE, Variable, combinations, levels_of
from ddcjax.dynamic.shocks import Gumbel, Normal, Shocks
from ddcjax.errors import InputError, require_known
from ddcjax.runtime.packing import as_count, as_numbers
from ddcjax.runtime.tracing import Function, owned
from ddcjax_kernels.arrays import is_traced


def build_model(
    reward: Callable[..., Mapping[str, Any]],
    motion: Callable[..., Mapping[str, Any]] | None = None,
    *,
    states: Mapping[str, Any],
    actions: Sequence[str],
    available: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None,
    horizon: int | None = None,
    initial: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    terminal: Sequence[str] | str = (),
    events: Sequence[Any] | None = None,
    chances: Any = None,
    shocks: Shocks | None = None,
    outcomes: Mapping[str, Outcome] | None = None,
) -> NamedModel:
    """A dynamic model from functions of one state `s`, a dict of its variables' values.

    The states are numbered by age, then by the other variables as listed, then by the Markov chains.

    Args:
        reward: `reward(s, p)` gives {action: its reward}, in JAX. The shocks are added to it.
            `reward(s, p, e)` reads the vector `e` of normal shocks itself. A unit's covariates appear in `s`.
        motion: `motion(s, action)` gives {variable: its next value}, in plain Python or NumPy. A variable that is
            left out stays as it is. A Markov chain then takes its step from there.
        states: {variable: its values}. One that moves by chance is a `Markov`, or a function from the
            parameters to one.
        actions: The actions' names.
        available: `available(s)` gives {action: whether it may be chosen}. One that is left out may.
        horizon: The number of ages, which `s["age"]` counts from 0. The default is no last age.
        initial: Where agents start: {variable: a value or a list}, or a list of those. A variable that is left
            out may start anywhere. Only the states that can follow are kept, with every value of each chain.
        terminal: The actions that end the problem.
        events: What may happen by chance after a choice. Then `motion(s, action, event)` takes one of them.
        chances: The chance of each event, or a JAX function `chances(s, action, p)` that gives them.
        shocks: The distribution of the shocks, mean-zero Gumbel by default.
        outcomes: {name: `Outcome`}, for what is seen along with the choice, such as a wage.
    """
    actions = _names(actions)
    terminal = (terminal,) if isinstance(terminal, str) else tuple(terminal)
    for action in terminal:
        require_known(action, actions, "action")
    if not isinstance(shocks, Shocks | None):
        raise InputError(f"shocks must come from ddcjax.shocks, such as Gumbel(); got {shocks!r}.")
    horizon = None if horizon is None else as_count(horizon, "horizon")
    events, chances = _events(events, chances)
    _require_arguments(reward, "reward", "s, p", "s, p, e")
    reads_shocks, drawn = required_arguments(reward) == 3, 0
    if reads_shocks or (isinstance(shocks, Normal) and isinstance(shocks.covariance, Function)):
        shocks = Draws.of(shocks, len(actions))
        drawn = shocks.nodes.shape[1]
        if drawn != len(actions) and not reads_shocks:
            raise InputError("Shocks that are added to the rewards must be one for each action.")
    seen = checked_outcomes(outcomes or {}, actions, bool(drawn))
    if motion is not None or events is not None:
        _require_arguments(motion, "motion", "s, action" if events is None else "s, action, event")
    if available is not None:
        _require_arguments(available, "available", "s")

    variables, chains, hidden = _variables(states, horizon)
    law = Law(variables, len(chains), hidden, actions, terminal, events, motion, available, horizon)
    first = _initial_keys(variables, initial, horizon)
    space, allowed, following = owned(law.reach(first))
    if horizon is None:
        # Rows of a transition matrix must sum to one even where they are never used.
        following = owned(np.where(following < len(space), following, np.arange(len(space), dtype=np.int32)))
    setting = Setting(space, chains, {})
    blocks = None if horizon is None else Blocks.of(space.levels[0], law.grid, horizon)
    kind: Any = NamedModel if horizon is None else NamedFiniteHorizon
    return kind(
        Rewards(Function(reward, "reward"), setting, allowed, actions, drawn, reads_shocks),  # type: ignore[arg-type]
        Motions(following, chances, setting, blocks, actions),  # type: ignore[arg-type]
        space.find(levels_of(variables, first)),
        shocks or Gumbel(),
        terminal,
        seen,
    )


def _names(actions: Any) -> tuple[str, ...]:
    names = tuple(actions) if isinstance(actions, list | tuple) else ()
    if not names or not all(isinstance(each, str) for each in names) or len(set(names)) < len(names):
        raise InputError(f"actions must be a list of different names, not {actions!r:.60}.")
    return names


def _require_arguments(function: Any, role: str, *forms: str) -> None:
    counts = [None, *(len(form.split()) for form in forms)]
    if not callable(function) or required_arguments(function) not in counts:
        raise InputError(f"{role} must be a function of {' or '.join(f'({form})' for form in forms)}.")


def _events(events: Any, chances: Any) -> tuple[tuple[Any, ...] | None, Any]:
    if (events is None) != (chances is None):
        raise InputError("events and chances go together: give both or neither.")
    if events is None:
        return None, None
    if isinstance(events, str | Mapping | set) or not hasattr(events, "__len__") or not len(events):
        raise InputError(f"events must be a list of what may happen, such as (0, 1, 2), not {events!r:.60}.")
    if callable(chances):
        _require_arguments(chances, "chances", "s, action, p")
        return tuple(events), Function(chances, "chances")
    chances = np.array(as_numbers(chances, "chances"))
    if chances.shape != (len(events),) or chances.min() < 0 or abs(chances.sum() - 1) > ROW_SUM_TOLERANCE:
        raise InputError(
            f"chances must be {len(events)} numbers, one per event, that sum to one, none negative; got {chances}."
        )
    return tuple(events), chances


def _variables(
    states: Any, horizon: int | None
) -> tuple[tuple[Variable, ...], tuple[Any, ...], tuple[str, ...]]:
    """The variables in the model's order, the chains, and the names of those whose values are not constant."""
    if not isinstance(states, Mapping) or not (states or horizon):
        raise InputError(f"states must map each variable's name to its values, not be {states!r:.60}.")
    if horizon and AGE in states:
        raise InputError("With a horizon, s['age'] is supplied and counts from 0. Leave 'age' out of states.")
    plain = [Variable(AGE, tuple(range(horizon)))] if horizon else []
    random, chains, hidden = [], [], []
    for name, given in states.items():
        if isinstance(given, Markov):
            if is_traced((given.values, given.matrix)):
                raise InputError(
                    f"The chain of {name!r} is traced. Give a function from the parameters to it."
                )
            random.append(Variable.of(name, given.values))
            chains.append(given.matrix)
        elif callable(given):
            chains.append(Function(given, f"The chain of {name!r}"))
            values = _chain_values(chains[-1])
            random.append(Variable.of(name, range(values) if isinstance(values, int) else values))
            hidden += [name] * isinstance(values, int)
        else:
            plain.append(Variable.of(name, given))
    if math.prod(len(each.values) for each in plain + random) >= 2**62:
        raise InputError("The variables have over 2^62 combinations of values. List fewer values.")
    return (*plain, *random), tuple(chains), tuple(hidden)


def _chain_values(chain: Function) -> Any:
    """The values of a chain that is a function of the parameters, or their number if they depend on them."""
    found = []

    def probe(number: Any) -> None:
        markov = chain.wrapped(defaultdict(lambda: number))
        if not isinstance(markov, Markov):
            raise InputError(f"{chain.role} must be a Markov, not a {type(markov).__name__}.")
        found.append(len(markov) if is_traced(markov.values) else markov.values)

    try:
        jax.eval_shape(probe, np.float64(0.5))
    except (IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"{chain.role} must be a JAX function of parameters that are single numbers ({error})."
        ) from error
    return found[0]


def _initial_keys(variables: tuple[Variable, ...], initial: Any, horizon: int | None) -> np.ndarray:
    starts = (
        initial if isinstance(initial, list | tuple) and initial else [{} if initial is None else initial]
    )
    if horizon and any(isinstance(each, Mapping) and np.any(each.get(AGE, 0)) for each in starts):
        raise InputError("Agents start at age 0. Leave 'age' out of initial.")
    first = {AGE: 0} if horizon else {}
    keys = [
        combinations(variables, {**each, **first} if isinstance(each, Mapping) else each) for each in starts
    ]
    return np.unique(np.concatenate(keys))
