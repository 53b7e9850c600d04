"""The equations of several models of one form, such as a mixture's types, traced once and mapped."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
from jaxtyping import Array, Bool

from ddcjax.dynamic.abstract import AbstractModel
from ddcjax.dynamic.equations import Equations, State
from ddcjax.runtime.packing import Params
from ddcjax_kernels.linalg.factors import Factorisation, Rows, preconditioner
from ddcjax_kernels.linalg.roots import Root


class Members(Protocol):
    """`count` variants of a model. `map` stacks `function(model, params, *states)` of each."""

    @property
    def model(self) -> AbstractModel: ...

    @property
    def count(self) -> int: ...

    def map(self, function: Callable[..., Any], params: Params, *states: State) -> Any: ...


class Stack(Equations):
    """Every member's equations. The state holds their roots one after another."""

    members: Members

    @property
    def has_one_root(self) -> bool:  # type: ignore[override]
        return self.members.model.equations().has_one_root

    def each(self, method: str, params: Params, *states: State) -> Any:
        """A method of `Equations` for each member, stacked."""
        return self.members.map(lambda model, *at: getattr(model.equations(), method)(*at), params, *states)

    def initial(self, params: Params) -> State:
        return self.each("initial", params).ravel()

    def residual(self, params: Params, state: State) -> State:
        return self.each("residual", params, state).ravel()

    def admissible(self, params: Params) -> Bool[Array, ""]:
        return self.each("admissible", params).all()

    def reported(self, params: Params, state: State) -> Any:
        return self.each("reported", params, state)

    def resolved(self, params: Params, state: State) -> Bool[Array, ""]:
        return self.each("resolved", params, state).all()

    def find(self, params: Params, start: State) -> Root:
        roots = self.each("find", params, start)
        return Root(roots.value.ravel(), roots.converged.all(), roots.steps.max())

    def factorise(self, params: Params, state: State) -> Factorisation:
        def block(model: AbstractModel, params: Params, state: State) -> Factorisation:
            factors = model.equations().factorise(params, state)
            is_iterative = self.members.count > 1 and any(map(callable, jax.tree.leaves(factors)))
            return _Unfactorised(model, params, state) if is_iterative else factors

        return _block_diagonal(
            lambda function: self.members.map(function, params, state), block, self.members.count
        )


def _block_diagonal(mapped: Callable[..., Any], block: Callable[..., Any], count: int) -> Factorisation:
    """Stack the factorisations that `block` makes, when `mapped` calls it for each member."""
    found = []

    def arrays(*arguments: Any) -> Any:
        found.append(block(*arguments))
        return eqx.filter(found[0], eqx.is_array)

    stacked = mapped(arrays)
    return (
        found[0] if count == 1 else _BlockDiagonal(stacked, eqx.partition(found[0], eqx.is_array)[1], count)
    )


class _Unfactorised(NamedTuple):
    """An iterative solver closes over its arrays, which then cannot be stacked. So it is made at each use."""

    model: AbstractModel
    params: Params
    state: State

    def factors(self) -> Factorisation:
        return self.model.equations().factorise(self.params, self.state)

    def solve(self, rows: Rows) -> Rows:
        return self.factors().solve(rows)

    def solve_transposed(self, rows: Rows) -> Rows:
        return self.factors().solve_transposed(rows)


class _BlockDiagonal(eqx.Module):
    """One factorisation for each member, with their arrays stacked."""

    arrays: Any
    others: Any = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def _solve(self, method: str, rows: Rows) -> Rows:
        def solve(arrays: Any, block: Rows) -> Rows:
            return getattr(eqx.combine(arrays, self.others), method)(block)

        blocks = rows.reshape(len(rows), self.count, -1)
        return jax.vmap(solve, (0, 1), 1)(self.arrays, blocks).reshape(rows.shape)

    def solve(self, rows: Rows) -> Rows:
        return self._solve("solve", rows)

    def solve_transposed(self, rows: Rows) -> Rows:
        return self._solve("solve_transposed", rows)


@preconditioner.register
def _(factors: _BlockDiagonal, size: int) -> Factorisation:
    def block(arrays: Any) -> Factorisation:
        return preconditioner(eqx.combine(arrays, factors.others), size // factors.count)

    return _block_diagonal(lambda function: jax.vmap(function)(factors.arrays), block, factors.count)


@preconditioner.register
def _(factors: _Unfactorised, size: int) -> Factorisation:
    rough = preconditioner(factors.factors(), size)

    def traced(solve: Callable[[Rows], Rows]) -> Any:
        return eqx.filter_closure_convert(lambda row: solve(row[None])[0], factors.state)

    return _Traced(traced(rough.solve), traced(rough.solve_transposed))


class _Traced(NamedTuple):
    """A solver's traces for one row, whose arrays are leaves and so stack."""

    forward: Callable[[State], State]
    transposed: Callable[[State], State]

    def solve(self, rows: Rows) -> Rows:
        return jax.vmap(self.forward)(rows)

    def solve_transposed(self, rows: Rows) -> Rows:
        return jax.vmap(self.transposed)(rows)
