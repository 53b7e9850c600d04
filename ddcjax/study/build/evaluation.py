"""Formulas as JAX functions of the parameters and the state variables."""

from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ddcjax.data.names import find
from ddcjax.data.panel import StateVariable
from ddcjax.dynamic.states import is_text, numbers_of
from ddcjax.errors import InputError, require_known, suggestion
from ddcjax.runtime.packing import Params
from ddcjax.study.spec.formulas import Expression, parse
from ddcjax_kernels.arrays import is_traced

_NUMPY_NAMES = {
    **{"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power"},
    **{"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"},
    **{"==": "equal", "!=": "not_equal", "max": "maximum", "min": "minimum"},
    **{"and": "logical_and", "or": "logical_or", "not": "logical_not"},
}
# For each operation that is undefined or infinite somewhere, the argument that makes it so.
_RISKY = {"log": 0, "log1p": 0, "sqrt": 0, "exp": 0, "^": 0, "/": 1}


def bind(text: str, parameters: Collection[str], variables: Mapping[str, StateVariable]) -> Expression:
    """Parse a formula, check its names, and turn each quoted label into its variable's number."""

    def bound(node: Expression) -> Expression:
        if node.kind == "chain" and node.value in (("==",), ("!=",)):
            name, level = sorted(node.parts, key=lambda part: part.kind)
            if (name.kind, level.kind) == ("name", "text"):
                require_known(name.value, variables, "state variable")
                number = _level(variables[name.value], level.value)
                return node._replace(parts=(name, Expression("number", number)))
        if node.kind == "text":
            raise InputError(
                f"The label {node.value!r} can only be compared with a state variable, by == or !=."
            )
        if node.kind == "name" and node.value in variables:
            if is_text(variables[node.value]):
                first = variables[node.value].values[0]
                raise InputError(
                    f"{node.value!r} holds labels. Compare it with one: ({node.value} == {first!r})."
                )
        elif node.kind == "name" and node.value not in parameters:
            raise InputError(
                f"Unknown name {node.value!r} in the formula. {suggestion(node.value, [*parameters, *variables])} "
                "A new parameter goes under [parameters] or [fixed]."
            )
        return node._replace(parts=tuple(map(bound, node.parts)))

    return bound(parse(text))


def _level(variable: StateVariable, label: str) -> float:
    labels = list(variable.values if is_text(variable) else variable.labels or ())
    position = find(label, labels)
    if position is None:
        raise InputError(f"{variable.name!r} has no label {label!r}. {suggestion(label, labels)}")
    return float(numbers_of(variable)[position])


def evaluate(node: Expression, scope: Mapping[str, Any], used: Any = None) -> Any:
    """The value of a formula. Truth is 1 and falsehood 0.

    `used` marks where the value matters. Elsewhere a risky argument is replaced by 1, because a NaN in
    the branch that `where` discards would still reach the derivatives.
    """
    if node.kind == "number":
        return node.value
    if node.kind == "name":
        name, _, index = node.value.partition("[")
        return scope[name][tuple(map(int, index[:-1].split(",")))] if index else scope[name]
    first = evaluate(node.parts[0], scope, used)
    if node.kind == "chain":
        for operator, part in zip(node.value, node.parts[1:], strict=True):
            first = _apply(operator, [first, evaluate(part, scope, used)], used)
        return first
    if node.value == "where":
        sides = [_apply(test, [first, 0.0]) for test in ("!=", "==")]
        sides = sides if used is None else [_apply("and", [side, used]) for side in sides]
        branches = [evaluate(part, scope, side) for part, side in zip(node.parts[1:], sides, strict=True)]
        return _apply("where", [first, *branches])
    return _apply(node.value, [first, *(evaluate(part, scope, used) for part in node.parts[1:])], used)


def _apply(operation: str, arguments: list[Any], used: Any = None) -> Any:
    if used is not None and operation in _RISKY:
        arguments[_RISKY[operation]] = _apply("where", [used, arguments[_RISKY[operation]], 1.0])
    # NumPy takes concrete numbers, so that checking a model compiles nothing.
    traced = is_traced(arguments)
    if operation == "logistic":
        return (jax.nn.sigmoid if traced else scipy.special.expit)(*arguments)
    if traced and operation == "^" and isinstance(arguments[1], float) and arguments[1] in range(-16, 17):
        # A whole power keeps every derivative finite at zero.
        return arguments[0] ** int(arguments[1])
    with np.errstate(all="ignore"):
        value = getattr(jnp if traced else np, _NUMPY_NAMES.get(operation, operation))(*arguments)
    return value.astype(float)


class FormulaUtility(eqx.Module):
    """Each action's utility, and the condition under which it is available, or None if it always is."""

    states: dict[str, Float[np.ndarray, " states"]]
    actions: tuple[tuple[Expression, Expression | None], ...] = eqx.field(static=True)

    def __call__(self, params: Params) -> Float[Array, "states actions"]:
        scope, columns = params | self.states, []
        for utility, condition in self.actions:
            available = None if condition is None else evaluate(condition, scope)
            column = evaluate(utility, scope, available)
            columns.append(column if available is None else _apply("where", [available, column, -np.inf]))
        module: Any = jnp if is_traced(columns) else np
        shape = next(iter(self.states.values())).shape
        return module.stack([module.broadcast_to(column, shape) for column in columns], axis=1)


class FormulaTarget(eqx.Module):
    """One formula in the parameters."""

    formula: Expression = eqx.field(static=True)

    def __call__(self, params: Params) -> Any:
        return evaluate(self.formula, params)


class FormulaChanges(eqx.Module):
    """New values for some parameters, each a formula in the old ones."""

    formulas: tuple[tuple[str, Expression], ...] = eqx.field(static=True)

    def __call__(self, params: Params) -> Params:
        return {name: evaluate(formula, params) for name, formula in self.formulas}
