"""`jax.vmap` with the batch on the last axis of every intermediate array.

`jax.vmap` puts the batch first. The innermost loop of each compiled operation then runs over states,
across shifts, joins and sums, and XLA rarely turns that into vector instructions. With the batch last,
every innermost loop is the same arithmetic on adjacent numbers. Any operation without a rule here
goes through `jax.vmap`, so the result is always that of `jax.vmap`, to rounding.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ddcjax_kernels.xla.dataflow import ELEMENTWISE, Dataflow, Step
from ddcjax_kernels.xla.platforms import platform

# Their axes count from the front, so one more at the back changes nothing.
_UNAFFECTED = frozenset(("reduce_and", "reduce_min", "reduce_or", "rev", "split"))
# Sums this short are written out, so that they fuse with their neighbours.
_SHORT = 4
# So are sums up to this long in a product with a tiny matrix, or with one that each lane has for itself.
_SMALL = 10
# XLA has no vector instructions for a reduction longer than this. Up to so many pieces are first combined entrywise.
_LONG, _MOST_PIECES = 32, 10

Carried = TypeVar("Carried")


class _Value(NamedTuple):
    array: Any
    batched: bool


def lanes_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map `function` over the last axis of every argument. Results have the batch last too.

    Take derivatives inside `function`: custom derivative rules do not survive the mapping.
    """

    def mapped(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
        trace, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        mapper = _Mapper(leaves[0].shape[-1])
        results = mapper.run(trace, [_Value(leaf, True) for leaf in leaves])
        return jax.tree.unflatten(jax.tree.structure(shapes), map(mapper.spread, results))

    return mapped


def until_all_end(
    running: Callable[[Carried], Any], advance: Callable[[Carried], Carried], start: Carried, most_steps: int
) -> Carried:
    """A while loop of at most `most_steps`, for an `advance` that leaves an ended lane as it is.

    In a batch, such a lane simply repeats its last step. That is cheaper than keeping its results aside.
    """

    def any_lane_is_running(now: tuple[Carried, Any]) -> Any:
        return running(now[0]) & (now[1] < most_steps)

    return lax.while_loop(any_lane_is_running, lambda now: (advance(now[0]), now[1] + 1), (start, 0))[0]


class _Mapper:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes

    def spread(self, value: _Value, shape: Sequence[int] | None = None) -> Any:
        """`value` with the batch axis, broadcast to `shape` before it."""
        axes = jnp.ndim(value.array) - value.batched
        shape = jnp.shape(value.array)[:axes] if shape is None else shape
        kept = (*range(axes), len(shape)) if value.batched else tuple(range(axes))
        return lax.broadcast_in_dim(value.array, (*shape, self.lanes), kept)

    def run(self, trace: Any, inputs: Sequence[_Value]) -> list[_Value]:
        flow = Dataflow(trace)
        known = {number: _Value(array, False) for number, array in flow.constants.items()}
        known.update(zip(flow.inputs, inputs, strict=True))
        batched = [number for number in flow.inputs if known[number].batched]
        stored = flow.worth_storing(batched) if platform() == "cpu" else set()
        for step in flow.steps:
            results = self.apply(step, [known[number] for number in step.inputs])
            for number, value in zip(step.outputs, results, strict=True):
                known[number] = (
                    _Value(lax.optimization_barrier(value.array), True) if number in stored else value
                )
        return [known[number] for number in flow.outputs]

    def apply(self, step: Step, values: list[_Value]) -> list[_Value]:
        if not any(value.batched for value in values):
            return [_Value(array, False) for array in step(*(value.array for value in values))]
        result = self.rule(step.equation, values)
        if result is None:
            axes = tuple(-1 if value.batched else None for value in values)
            result = jax.vmap(step.__call__, axes, -1)(*(value.array for value in values))
        return [_Value(array, True) for array in (result if isinstance(result, list | tuple) else [result])]

    def rule(self, equation: Any, values: list[_Value]) -> Any:
        """The batched result, or None if there is no rule."""
        name, params, first = equation.primitive.name, equation.params, values[0].array
        shape = getattr(equation.outvars[0].aval, "shape", ()) if equation.outvars else ()
        if name in ELEMENTWISE:
            return equation.primitive.bind(*(self.spread(value, shape) for value in values), **params)
        if name in _UNAFFECTED:
            return equation.primitive.bind(first, **params)
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return lax.reshape(first, (*shape, self.lanes))
        if name == "broadcast_in_dim":
            return lax.broadcast_in_dim(
                first, (*shape, self.lanes), (*params["broadcast_dimensions"], len(shape))
            )
        if name == "transpose":
            return lax.transpose(first, (*params["permutation"], len(shape)))
        if name == "slice" and params["strides"] is None:
            return lax.slice(first, (*params["start_indices"], 0), (*params["limit_indices"], self.lanes))
        if name == "pad" and not values[1].batched:
            return lax.pad(first, values[1].array, (*params["padding_config"], (0, 0, 0)))
        if name == "concatenate":
            return lax.concatenate(list(map(self.spread, values)), params["dimension"])
        if name == "stack":
            return jnp.stack(list(map(self.spread, values)), params["axis"])
        if name == "unstack":
            return [
                lax.index_in_dim(first, index, params["axis"], False)
                for index in range(len(equation.outvars))
            ]
        if name == "reduce_sum":
            return _sum(first, params["axes"])
        if name == "reduce_max":
            for axis in sorted(params["axes"], reverse=True):
                first = _reduced(lax.max, jnp.max, first, axis)
            return first
        if name == "dot_general":
            return self.product(equation, *values)
        if name == "while" and {"cond_nconsts", "body_nconsts", "cond_jaxpr", "body_jaxpr"} <= params.keys():
            return self.loop(params, values)
        return None

    def product(self, equation: Any, left: _Value, right: _Value) -> Any:
        """A product with a short side, as a multiplication and a sum. BLAS is better at the others."""
        contracted, shared = equation.params["dimension_numbers"]
        result, shapes = equation.outvars[0].aval, [name.aval.shape for name in equation.invars]
        free = [
            [axis for axis in range(len(shapes[side])) if axis not in (*contracted[side], *shared[side])]
            for side in (0, 1)
        ]
        sizes = [math.prod(shapes[side][axis] for axis in free[side]) for side in (0, 1)]
        summed = [shapes[0][axis] for axis in contracted[0]]
        terms = math.prod(summed)
        # Such as the factor of a Kronecker product, for which BLAS would spend its time on rearranging.
        small = any(
            not each.batched and max(size, terms) <= _SMALL
            for each, size in zip((left, right), sizes, strict=True)
        )
        short = _SMALL if small or (left.batched and right.batched) else _SHORT
        shared_rows = max(size * (not each.batched) for each, size in zip((left, right), sizes, strict=True))
        is_long = (max(sizes) > 2 * _SHORT and terms > short) or (shared_rows > _SHORT and terms > _LONG)
        if is_long or not terms:
            return None
        factors, starts = [], (len(shared[0]), len(shared[0]) + len(free[0]))
        for side, value in enumerate((left, right)):
            order = (*shared[side], *free[side], *contracted[side], len(shapes[side]))
            places = (*range(starts[0]), *range(starts[side], starts[side] + len(free[side])))
            places += tuple(range(result.ndim, result.ndim + len(summed) + 1))
            array = lax.transpose(self.spread(value).astype(result.dtype), order)
            factors.append(lax.broadcast_in_dim(array, (*result.shape, *summed, self.lanes), places))
        axes = tuple(range(result.ndim, result.ndim + len(summed)))
        if small and min(terms, *sizes) > 1:
            # Stored, because a chain of these would be computed again for each term of the next.
            return lax.optimization_barrier(_sum(factors[0] * factors[1], axes, _SMALL))
        return _sum(factors[0] * factors[1], axes, short)

    def loop(self, params: dict[str, Any], values: list[_Value]) -> list[Any]:
        """A while loop that runs until every lane has ended, and leaves ended lanes as they are."""
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        if (
            even := self.even_loop(params, values[:first], values[first:second], values[second:])
        ) is not None:
            return even

        def call(trace: Any, constants: list[_Value], carried: list[Any]) -> list[Any]:
            return list(
                map(self.spread, self.run(trace, [*constants, *(_Value(array, True) for array in carried)]))
            )

        def tested(carried: list[Any]) -> tuple[Any, list[Any]]:
            return call(params["cond_jaxpr"], values[:first], carried)[0], carried

        def advance(now: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            running, old = now
            new = call(params["body_jaxpr"], values[first:second], old)
            if params["cond_jaxpr"].jaxpr.debug_info.func_name == "any_lane_is_running":
                return tested(new)
            # In a loop that was mapped already, the test has the leading axes of all that is carried.
            masks = [jnp.expand_dims(running, range(running.ndim - 1, each.ndim - 1)) for each in new]
            return tested(list(map(jnp.where, masks, new, old)))

        return lax.while_loop(
            lambda now: now[0].any(), advance, tested(list(map(self.spread, values[second:])))
        )[1]

    def even_loop(
        self, params: dict[str, Any], tested: list[_Value], constants: list[_Value], start: list[_Value]
    ) -> list[Any] | None:
        """A loop that is as long in every lane, with its counter left unbatched; or None if it is not."""
        body, batched = Dataflow(params["body_jaxpr"]), [value.batched for value in start]
        for _ in start:
            reached = body.reached([*(value.batched for value in constants), *batched])
            batched = [one or other for one, other in zip(batched, reached, strict=True)]
        if Dataflow(params["cond_jaxpr"]).reached([*(value.batched for value in tested), *batched])[0]:
            return None

        def carried(values: list[_Value]) -> list[Any]:
            return [
                self.spread(each) if has else each.array for each, has in zip(values, batched, strict=True)
            ]

        end = lax.while_loop(
            lambda now: self.run(params["cond_jaxpr"], [*tested, *map(_Value, now, batched)])[0].array,
            lambda now: carried(self.run(params["body_jaxpr"], [*constants, *map(_Value, now, batched)])),
            carried(start),
        )
        return list(map(self.spread, map(_Value, end, batched)))


def _sum(array: Any, axes: Sequence[int], short: int = _SHORT) -> Any:
    for axis in sorted(axes, reverse=True):
        if 0 < array.shape[axis] <= short and array.size > 32 * array.shape[-1]:
            array = reduce(
                lax.add, (lax.index_in_dim(array, index, axis, False) for index in range(array.shape[axis]))
            )
        else:
            array = _reduced(lax.add, partial(jnp.sum, dtype=array.dtype), array, axis)
    return array


def _reduced(pair: Callable[[Any, Any], Any], whole: Callable[[Any, int], Any], array: Any, axis: int) -> Any:
    """`whole(array, axis)`, where `pair` combines two arrays as `whole` combines entries."""
    size = array.shape[axis]
    if size <= _LONG or platform() != "cpu":
        return whole(array, axis)
    count = min(_MOST_PIECES, math.ceil(size / _LONG))
    *pieces, rest = jnp.split(array, size // count * np.arange(1, count + 1), axis)
    found = _reduced(pair, whole, lax.optimization_barrier(reduce(pair, pieces)), axis)
    return pair(found, whole(rest, axis)) if size % count else found
