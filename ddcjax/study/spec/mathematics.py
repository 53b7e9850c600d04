"""A study's model as a reader wants to see it: equations in ordinary notation, as plain text."""

import re

from ddcjax.runtime.display.labels import GREEK
from ddcjax.study.spec.schema import StateSpec, StudySpec, TransitionsSpec

_SIGNS = {
    "**": "^",
    ">=": "≥",
    "<=": "≤",
    "!=": "≠",
    "==": "=",
    " * ": "·",
    "*": "·",
    "-": "−",
    "^2": "²",
    "^3": "³",
}
_PIECES = re.compile(r"""'[^']*'|"[^"]*"|[^\W\d]\w*|\*\*|[<>!=]=| \* |\^[23](?![\d.])|[*-]""")


def notation(formula: str) -> str:
    """Greek names become letters, and operators their signs. A quoted label stays as it is."""
    words = GREEK | _SIGNS | {"shock": "ε"}
    return _PIECES.sub(lambda found: words.get(found[0], found[0]), formula)


def _transitions(table: TransitionsSpec) -> str:
    law = {
        "increments": "rises by a random step, with the chances in the data",
        "frequency": "moves with the frequencies in the data" + ", whatever is chosen" * table.exogenous,
    }.get(
        table.method,
        f"moves with the chances in {', '.join(filter(None, [table.file, *table.files.values()]))}",
    )
    return law + f"; {' or '.join(table.reset)} resets it" * bool(table.reset)


def _law(name: str, state: StateSpec) -> str:
    if state.ar1 is not None:
        return (
            f"an AR(1) with ρ = {state.ar1.rho:g} and σ = {state.ar1.sigma:g}, on {state.ar1.points} points"
        )
    if state.last_actions:
        return "each player's last action"
    if state.next:
        return f"{name}′ = {notation(state.next)}"
    return _transitions(state.transitions) if state.transitions else "stays as it is"


def equations(study: StudySpec) -> dict[str, str]:
    """Each part of the model, under its name. It is empty for a model in Python."""
    if not study.actions:
        return {}
    reads = any(re.search(r"\bshock", each.utility) for each in study.actions.values())
    flow, shocks = "u(s, a, ε)" if reads else "u(s, a) + ε(a)", "normal" if reads else "Gumbel"
    bellman = f"V(s) = E maxₐ {{ {flow} + β E[V(s′) | s, a] }}"
    parts = {"Value": bellman + f", for {study.horizon} periods" * bool(study.horizon)}
    if study.game is not None:
        parts["Players"] = (
            f"{', '.join(study.game.players)}. Each takes the others' choice probabilities as given."
        )
    for name, action in study.actions.items():
        condition = f", if {notation(action.available)}" if action.available else ""
        parts[f"u(s, {name})"] = notation(action.utility) + condition + "; nothing follows" * action.terminal
    parts["Shocks ε"] = f"{study.shocks.distribution if study.shocks else shocks}, independent over time"
    if study.transitions is not None:
        parts[f"State s = ({', '.join(study.states)})"] = _transitions(study.transitions)
    else:
        parts |= {f"State: {name}": _law(name, state) for name, state in study.states.items()}
    for name, outcome in study.outcomes.items():
        error = f", with a normal error{' in logarithms' * outcome.log}" * bool(outcome.error)
        parts |= {f"{name}, with {action}": notation(text) + error for action, text in outcome.value.items()}
    return parts
