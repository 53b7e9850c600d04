"""How a batch is solved and how wide its blocks are, from a model of what each way costs on the device."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.runtime.compilation.compiling import SMALL
from ddcjax.runtime.parallel import devices
from ddcjax.runtime.tracing import Stamped
from ddcjax_kernels.linalg.factors import preconditioner
from ddcjax_kernels.xla.dataflow import Dataflow

# Points to a call of the compiled program, at which the host's share of the time no longer shows.
_BLOCK = 512
# A step's largest array holds about this many copies of the state: its tangents, under each action.
_STATE_COPIES, _LONGEST_VECTORS = 8, 4 * SMALL
# A matrix product needs this many points to repay reading its matrix, if their arrays are not too large.
_PRODUCT_LANES, _PRODUCT_NUMBERS = 32, 2**20
# The numbers in a block's own data, and in the largest array of a shared factorisation.
_DATA_NUMBERS, _SHARED_NUMBERS = 2**23, 2**26
# A point takes about this many factorisations, or else this many steps for each tangent.
_NEWTON_STEPS, _CHORD_STEPS = 2, 3
# A loop whose length is not known counts as this many passes.
_PASSES = 5
# About the nanoseconds that the chord method's program takes to compile.
_COMPILATION = 16e9


class Prices(NamedTuple):
    """Nanoseconds of one point's time. Only their ratios matter.

    Attributes:
        number: For each number that a step writes.
        shared_product: For each multiplication by an entry of a matrix that every point shares.
        own_product: The same for a point's own matrix, which must be read from memory.
        elimination: For each multiplication in a factorisation.
        chord: What the chord method must save, to repay its longer compilation.
    """

    number: float
    shared_product: float
    own_product: float
    elimination: float
    chord: float


_CPU = Prices(0.3, 0.04, 0.4, 0.2, 25_000)
# A batch of factorisations keeps an accelerator waiting on pivots, and products are what it is built for.
_ACCELERATOR = Prices(0.3, 0.01, 0.3, 30, 0)


class Plan(NamedTuple):
    """Points go in blocks of `block`, and are computed `lanes` at a time.

    Attributes:
        shared: Whether a block's points take chord steps on one factorisation, or Newton steps on their own.
        lanes_last: Whether the lanes go on the last axis of every array.
    """

    shared: bool
    lanes: int
    block: int
    lanes_last: bool

    def for_count(self, count: int) -> "Plan":
        """The plan for a job of this size, which on an accelerator may be narrower."""
        lanes = devices.narrowed(self.lanes, count)
        return self._replace(lanes=lanes, block=lanes) if lanes < self.lanes else self


def direct_plan(largest: int, state: int) -> Plan:
    """The plan for Newton's method, given the sizes of a trace's largest array and of its largest state."""
    # Without a matrix of its own, a point's work is on vectors, which a few lanes take better side by side.
    is_small = largest <= _STATE_COPIES * state <= _LONGEST_VECTORS
    largest = max(largest, _STATE_COPIES * state)
    lanes, is_small = devices.lanes_for(largest), is_small or largest <= SMALL
    return Plan(False, lanes, _block(lanes, _BLOCK if is_small else 1), is_small)


def shared_plan(
    problem: Stamped[AbstractProblem], analysis: Stamped[Any], layout: Layout, point: Point, data: int
) -> Plan | None:
    """The plan for the chord method, or None if it would be slower.

    `analysis` holds the targets with the problem, and `data` is the size of a point's own statistics.
    """
    prices = _CPU if devices.platform() == "cpu" else _ACCELERATOR
    largest = _largest_if_cheaper(*_shapes(problem, point), layout, data > 0, prices)
    if largest is None:
        return None
    largest = max(largest, _largest_in_targets(*_shapes(analysis, point), layout))
    lanes = max(
        devices.lanes_for(largest), min(_PRODUCT_LANES, devices.power_of_two(_PRODUCT_NUMBERS // largest))
    )
    return Plan(
        True, lanes, _block(lanes, min(_BLOCK, devices.power_of_two(_DATA_NUMBERS // max(data, 1)))), True
    )


def _block(lanes: int, wanted: int) -> int:
    """A CPU takes a block in groups that fit its cache. On an accelerator that would be a loop over points."""
    return max(lanes, wanted) if devices.platform() == "cpu" else lanes


def repays_compiling(problem: Stamped[AbstractProblem], layout: Layout, point: Point, count: int) -> bool:
    """Whether the chord method saves, over `count` re-estimates on a CPU, the time that it takes to compile."""
    prices = _CPU._replace(chord=_COMPILATION / count)
    # No solve is dearer than a dense one, so a small model need not be traced.
    return (
        problem.open().minimises_criterion
        and _NEWTON_STEPS * point.state.size**3 * prices.elimination / 3 > prices.chord
        and _largest_if_cheaper(*_shapes(problem, point), layout, False, prices) is not None
    )


def _shapes(*arrays: Any) -> tuple[Any, tuple[Any, ...]]:
    leaves, tree = jax.tree.flatten(arrays)
    return tree, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)


@lru_cache(64)
def _largest_if_cheaper(
    tree: Any, shapes: tuple[Any, ...], layout: Layout, own_data: bool, prices: Prices
) -> int | None:
    """The size of one point's largest array under the chord method, if that is the cheaper one."""
    stamped, point = jax.tree.unflatten(tree, shapes)
    size, rows = point.state.size, layout.free.size + layout.sensitive * layout.fixed.size + 2

    def steps(stamped: Stamped[AbstractProblem], centre: Point, point: Point, scale: Any) -> Any:
        problem: Any = stamped.open()
        shared = problem.equations().factorise(layout.params(centre), centre.state)
        if own_data:
            problem = problem.with_statistics(
                {name: scale * each for name, each in problem.statistics().items()}
            )
        equations, params, given = problem.equations(), layout.params(point), jnp.tile(point.state, (rows, 1))
        return (
            equations.factorise(params, point.state).solve(given),
            equations.residual(params, point.state),
            preconditioner(shared, size).solve(point.state[None]),
        )

    trace = jax.make_jaxpr(steps)(stamped, point, point, 1.0)
    own = [False] * (len(trace.jaxpr.invars) - 4) + [True] * 4
    direct, residual, solve = (_cost(trace, own, prices, [index]) for index in range(3))
    chord = _CHORD_STEPS * rows * (2 * residual.time + solve.time) + prices.chord
    cheaper = (
        chord < _NEWTON_STEPS * (direct.time + 2 * rows * residual.time) and solve.shared <= _SHARED_NUMBERS
    )
    return rows * residual.own if cheaper else None


@lru_cache(64)
def _largest_in_targets(tree: Any, shapes: tuple[Any, ...], layout: Layout) -> int:
    """The size of a point's largest array in the targets, such as the matrix that a long run is found from."""

    def probe(analysis: Stamped[Any], point: Point) -> Any:
        targets, problem = analysis.open()
        return targets.probe(problem, layout.params(point), point.state)

    trace = jax.make_jaxpr(probe)(*jax.tree.unflatten(tree, shapes))
    return _cost(trace, [False] * (len(shapes) - 3) + [True] * 3, _CPU).own


class _Cost(NamedTuple):
    """One point's time, and the sizes of the largest array that is its own and of the largest that is shared."""

    time: float
    own: int
    shared: int


def _cost(trace: Any, own: Sequence[bool], prices: Prices, results: list[int] | None = None) -> _Cost:
    """What a trace, or some of its results, costs each point of a batch. `own` marks the inputs that differ."""
    flow = Dataflow(trace, results=results)
    varying = {number for number, differs in zip(flow.inputs, own, strict=True) if differs}
    time, largest, shared = 0.0, 1, 1
    for step in flow.steps:
        flags = [number in varying for number in step.inputs]
        size = max((getattr(each.aval, "size", 1) for each in step.equation.outvars), default=1)
        if not any(flags):
            shared = max(shared, size)
            continue
        varying.update(step.outputs)
        time, largest = time + _price(step.equation, flags, size, prices), max(largest, size)
    return _Cost(time, largest, shared)


def _price(equation: Any, own: list[bool], size: int, prices: Prices) -> float:
    name, params, first = (
        equation.primitive.name,
        equation.params,
        equation.invars[0].aval,
    )
    if name == "dot_general":
        terms = math.prod(first.shape[axis] for axis in params["dimension_numbers"][0][0])
        return size * (prices.number + terms * (prices.own_product if all(own) else prices.shared_product))
    if name in ("lu", "triangular_solve"):
        return size * first.shape[-1] * (prices.elimination / 3 if name == "lu" else prices.own_product)
    inner = next(
        (params[key] for key in ("body_jaxpr", "jaxpr", "call") if hasattr(params.get(key), "consts")), None
    )
    if inner is None:
        return size * prices.number
    passes = _PASSES if name == "while" else params.get("length", 1)
    return passes * _cost(inner, own[len(own) - len(inner.jaxpr.invars) :], prices).time
