"""What an analysis really depends on, read from its trace.

A derivative of zero may be real, so only the trace can tell that nothing reads a parameter. It also shows
a target that holds the estimated transitions as constants, which re-estimation cannot reach.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr_consts

from ddcjax.dynamic.transitions.estimated import EstimatedTransitions
from ddcjax.errors import ValidityWarning, warn
from ddcjax.estimation.fit import Fit
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import Stamped
from ddcjax_kernels.arrays import is_traced

# Answers are kept under the trace's digest, so that a repeated analysis traces nothing more.
_answers: dict[tuple[Any, ...], tuple[str, ...]] = {}
_MOST_ANSWERS = 256


def _remembered(key: tuple[Any, ...], find: Callable[[], tuple[str, ...]]) -> tuple[str, ...]:
    if (answer := _answers.get(key)) is None:
        if len(_answers) >= _MOST_ANSWERS:
            _answers.clear()
        answer = _answers[key] = find()
    return answer


def unread_parameters(fit: Fit, analysis: Stamped[Any]) -> tuple[str, ...]:
    """The fixed parameters that enter neither the criterion, nor its constraint, nor any target."""

    def find() -> tuple[str, ...]:
        def everything(values: list[Any], both: Stamped[Any], state: Any) -> Any:
            (targets, problem), params = both.open(), dict(zip(given, values, strict=True))
            return problem.probe(params), targets.probe(problem, params, state)

        jaxpr = jax.make_jaxpr(everything)(list(given.values()), analysis, fit.point.state).jaxpr
        used = dict(zip(given, dce_jaxpr_consts(jaxpr, [True] * len(jaxpr.outvars))[2], strict=False))
        return tuple(name for name in fit.fixed if not used[name])

    given = fit.all_params
    return _remembered(("unread", analysis.key, fit.layout), find) if fit.fixed else ()


def unread_message(names: tuple[str, ...]) -> str:
    return (
        f"Neither the model nor any target reads {', '.join(map(repr, names))}, so an effect of zero is no sign of "
        "robustness. Check the spelling where the model should use it, or leave it out of fixed."
    ) * bool(names)


def warn_of_unread(fit: Fit, analysis: Stamped[Any]) -> tuple[str, ...]:
    """Warn of `unread_parameters`, and return them."""
    if names := unread_parameters(fit, analysis):
        warn(unread_message(names), ValidityWarning)
    return names


def warn_of_held_transitions(fit: Fit, analysis: Stamped[Any], *, first_stage: bool) -> None:
    """Warn of targets that keep the transitions' first estimate, in an analysis that moves it.

    Transitions that are parameters always move. A first stage moves if `first_stage` says so.
    """
    estimate, is_joint = fit.problem.estimated_transitions(), fit.sample.likelihood_has_moves
    targets = analysis.open()[0]
    if (
        estimate is None
        or not (first_stage or is_joint)
        or not targets.names
        or is_traced((analysis, fit.point))
    ):
        return
    key = ("held", analysis.fingerprint(), targets.names)
    if names := _remembered(key, lambda: _holders(fit, targets, estimate, is_joint)):
        warn(
            f"The target {', '.join(map(repr, names))} holds its own copy of the estimated transitions, which stays "
            "as it is while they are estimated again, so its error is wrong. Do not solve the model in a target: "
            "use a quantity of a Counterfactual that leaves the transitions alone, or a function "
            "(params, solution), which is given each new solution.",
            ValidityWarning,
        )


def _holders(fit: Fit, targets: Any, estimate: EstimatedTransitions, is_joint: bool) -> tuple[str, ...]:
    """The targets that depend on a constant with the estimate's counts, or its probabilities in any layout."""

    def values(moves: Params, shared: Any, problem: Stamped[Any], params: Params, state: Any) -> list[Any]:
        current = eqx.tree_at(lambda each: each.changes, targets, eqx.combine(shared, targets.changes))
        found = current.probe(problem.open(), params | moves, state)[0]
        return [found[name] for name in targets.names]

    # What follows the new estimates is passed as an argument, so that it is not taken for a constant.
    moves = {"transitions": fit.all_params["transitions"]} if is_joint else {}
    shared = eqx.filter(eqx.filter(targets.changes, targets.shared), eqx.is_array)
    counts = np.asarray(estimate.counts)
    tables = [np.ravel(leaf) for leaf in jax.tree.leaves(estimate.operators()) if eqx.is_inexact_array(leaf)]
    shares = counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1e-300)
    known = {_fractions(table) for table in (*tables, np.concatenate(tables), shares)} - {b""}

    def is_estimate(constant: Any) -> bool:
        return np.array_equal(constant, counts) or _fractions(constant) in known

    trace = jax.make_jaxpr(values)(moves, shared, fit.stamped(), fit.all_params, fit.point.state)
    holders = []
    for name in targets.names:
        jaxpr, used, inputs = dce_jaxpr_consts(trace.jaxpr, [each == name for each in targets.names])
        constants = [
            *(each for each, kept in zip(trace.consts, used, strict=True) if kept),
            *_constants(jaxpr),
        ]
        reads_moves = is_joint and inputs[0]
        if not reads_moves and any(is_estimate(np.asarray(each)) for each in constants if _is_table(each)):
            holders.append(name)
    return tuple(holders)


def _is_table(constant: Any) -> bool:
    return (
        np.ndim(constant) > 0
        and not is_traced(constant)
        and jax.dtypes.issubdtype(constant.dtype, np.floating)
    )


def _fractions(table: np.ndarray) -> bytes:
    """The distinct entries other than 0 and 1."""
    entries = np.unique(np.round(np.asarray(table, float), 12))
    return entries[(entries != 0) & (entries != 1)].tobytes()


def _constants(trace: Any) -> Iterator[Any]:
    """The constants of a jaxpr, and of those that it calls."""
    yield from getattr(trace, "consts", ())
    for equation in trace.eqns:
        yield from (each.val for each in equation.invars if isinstance(each, core.Literal))
        for option in equation.params.values():
            for each in option if type(option) is tuple else (option,):
                if hasattr(each, "eqns"):
                    yield from _constants(each)
