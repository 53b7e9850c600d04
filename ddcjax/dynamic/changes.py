"""Counterfactuals and targets of one form, which are traced once and mapped however many there are."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ddcjax.dynamic.abstract import AbstractModel
from ddcjax.dynamic.counterfactual import Counterfactual
from ddcjax.dynamic.equations import State
from ddcjax.runtime.packing import Params


def form(tree: Any) -> Any:
    """All that trees must have in common to be mapped over: everything but the numbers in their arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves]


def grouped(forms: Sequence[Any]) -> tuple[tuple[int, ...], ...]:
    """The positions of equal forms. None equals no other."""
    groups: dict[int, list[int]] = {}
    for index, each in enumerate(forms):
        groups.setdefault(index if each is None else forms.index(each), []).append(index)
    return tuple(map(tuple, groups.values()))


def map_alike(function: Callable[..., Any], cases: Sequence[tuple[Any, ...]], *rows: Any) -> Any:
    """`function(*case, *row)` for cases of one `form`, stacked. What they all share is computed once."""
    if len(cases) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(*cases[0], *(each[0] for each in rows)))
    leaves, structure = jax.tree.flatten(cases[0])
    own = {
        index: jnp.stack(column)
        for index, column in enumerate(zip(*map(jax.tree.leaves, cases), strict=True))
        if eqx.is_array(column[0]) and any(leaf is not column[0] for leaf in column)
    }

    def one(own: dict[int, Any], *row: Any) -> Any:
        case = jax.tree.unflatten(structure, [own.get(index, leaf) for index, leaf in enumerate(leaves)])
        return function(*case, *row)

    return jax.vmap(one, axis_size=len(cases))(own, *rows)


def _as_data(
    change: Counterfactual, model: AbstractModel, params: Params, tabulate: bool
) -> tuple[Any, Params]:
    """The changed model and parameters, with what may differ within a stack held in arrays."""
    model, changed = change.apply(model, params)
    model = model.with_utility_at(changed) if tabulate else model
    # The model's functions may branch on a plain number that the fit does not have.
    plain = {
        name: np.asarray(value, float)
        for name, value in changed.items()
        if isinstance(value, numbers.Real) and (name in params or change.utility is not None)
    }
    return model, changed | plain


def form_of_change(change: Counterfactual, model: AbstractModel, params: Params) -> Any:
    """None for a change with transitions of its own, since a stack would copy them at every step."""
    if change.transitions is not None or change.model is not None:
        return None
    return form(_as_data(change, model, params, tabulate=True))


class Changes(eqx.Module):
    """A model after each of some changes of one form, as a function of the parameters before them."""

    model: AbstractModel
    changes: tuple[Counterfactual, ...]

    @property
    def count(self) -> int:
        return len(self.changes)

    def applied(self, params: Params) -> list[tuple[Any, Params]]:
        if self.count == 1:
            return [self.changes[0].apply(self.model, params)]
        tabulate = any(change.utility is not None for change in self.changes)
        return [_as_data(change, self.model, params, tabulate) for change in self.changes]

    def map(self, function: Callable[..., Any], params: Params, *states: State) -> Any:
        return map_alike(function, self.applied(params), *(each.reshape(self.count, -1) for each in states))
