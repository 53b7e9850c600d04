"""A traced program as one flat list of steps, and which of their results are worth storing."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Sequence
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

ELEMENTWISE = frozenset(
    "abs add add_any and convert_element_type copy div eq exp expm1 ge gt integer_pow is_finite le log log1p "  # noqa: SIM905
    "logistic lt max min mul ne neg not or pow rsqrt select_n sign sqrt square stop_gradient sub tanh".split()
)
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr"}
_CALLS_WITH_RULES = {"custom_jvp_call": "call_jaxpr"}
# These do no arithmetic: reading their result reads their argument.
_VIEWS = frozenset(
    (
        "broadcast_in_dim",
        "reshape",
        "rev",
        "slice",
        "split",
        "squeeze",
        "stop_gradient",
        "transpose",
        "unstack",
    )
)
_JOINS = frozenset(("concatenate", "stack", "pad"))
# Storing a number and reading it again costs about as much as this many operations.
_STORING = 5
_JOINING = 2


class Step(NamedTuple):
    """An equation of `jaxpr`, with its variables as numbers that hold across calls."""

    equation: Any
    jaxpr: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def __repr__(self) -> str:
        # JAX prints whatever it transforms, and a tuple would print its whole jaxpr.
        return f"Step({self.name})"

    def __call__(self, *arrays: Any) -> list[Any]:
        pairs = zip(self.equation.invars, arrays, strict=True)
        inputs = {name: array for name, array in pairs if not isinstance(name, core.Literal)}
        names = self.jaxpr.debug_info.with_unknown_names()
        alone = core.Jaxpr(
            [], list(inputs), self.equation.outvars, [self.equation], self.equation.effects, names
        )
        return jax.core.eval_jaxpr(alone, [], *inputs.values())


class Dataflow:
    """The steps that a trace's results or effects need, with calls written out and repeated steps done once.

    A call with a derivative rule of its own stays whole if the steps are to be `differentiable`. `results`
    picks some of the trace's, by position.
    """

    def __init__(
        self, trace: Any, differentiable: bool = False, results: Sequence[int] | None = None
    ) -> None:
        self._calls = _CALLS if differentiable else _CALLS | _CALLS_WITH_RULES
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []
        self._numbers, self._seen = count(), dict[Hashable, tuple[int, ...]]()
        self.inputs = [next(self._numbers) for _ in trace.jaxpr.invars]
        self.outputs = self._add(trace, self.inputs)
        if results is not None:
            self.outputs = [self.outputs[index] for index in results]
        live, needed = set(self.outputs), []
        for step in reversed(self.steps):
            if step.equation.effects or not live.isdisjoint(step.outputs):
                live.update(step.inputs)
                needed.append(step)
        self.steps = needed[::-1]

    def _constant(self, value: Any, identity: Hashable) -> int:
        (number,) = self._seen.setdefault(identity, (next(self._numbers),))
        self.constants[number] = value
        return number

    def _add(self, trace: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = trace.jaxpr
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, trace.consts, strict=True):
            known[variable] = self._constant(value, id(value))

        def read(variable: Any) -> int:
            if isinstance(variable, core.Literal):
                return self._constant(variable.val, (variable.aval, np.asarray(variable.val).tobytes()))
            return known[variable]

        for equation in jaxpr.eqns:
            arguments = tuple(map(read, equation.invars))
            inner = equation.params.get(self._calls.get(equation.primitive.name, ""))
            if hasattr(inner, "consts"):
                results: Sequence[int] = self._add(inner, arguments)
            else:
                fresh = tuple(next(self._numbers) for _ in equation.outvars)
                results = self._seen.setdefault(_identity(equation, arguments), fresh)
                if results is fresh:
                    self.steps.append(Step(equation, jaxpr, arguments, fresh))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def reached(self, marked: Sequence[bool]) -> list[bool]:
        """Which results depend on the marked inputs."""
        found = {number for number, is_marked in zip(self.inputs, marked, strict=True) if is_marked}
        for step in self.steps:
            found.update(() if found.isdisjoint(step.inputs) else step.outputs)
        return [number in found for number in self.outputs]

    def worth_storing(self, varying: Collection[int]) -> set[int]:
        """The results, among those that depend on `varying`, that cost less to store than to repeat.

        XLA's CPU compiler repeats cheap arithmetic wherever its result is read, however long the chain.
        """
        reads, stored = self._reads(), set()
        costs = dict.fromkeys(varying, 0.0)
        for step in self.steps:
            inputs = [costs[number] for number in set(step.inputs) if number in costs]
            if not inputs:
                continue
            if step.name in _VIEWS:
                cost = inputs[0]
            elif step.name in _JOINS:
                cost = max(inputs) + _JOINING
            else:
                cost = sum(inputs) + 1 if step.name in ELEMENTWISE else 0
            for number in step.outputs:
                if step.name not in _VIEWS and (reads[number] - 1) * cost >= _STORING:
                    stored.add(number)
                costs[number] = 0 if number in stored else cost
        return stored

    def _reads(self) -> dict[int, float]:
        """How often each number of each array is read, on average."""
        reads: Any = Counter(self.outputs)
        for step in reversed(self.steps):
            sizes = [_size(variable) for variable in step.equation.outvars]
            for number, variable in dict(zip(step.inputs, step.equation.invars, strict=True)).items():
                if step.name in _VIEWS:
                    total = sum(reads[each] * size for each, size in zip(step.outputs, sizes, strict=True))
                elif step.name in ELEMENTWISE or step.name in _JOINS:
                    # Where only a slice of the result is read, only that is computed.
                    size = sizes[0] if step.name in ELEMENTWISE else _size(variable)
                    total = size * min(reads[step.outputs[0]], 1)
                elif step.name == "dot_general":
                    summed = step.equation.params["dimension_numbers"][0][0]
                    total = sizes[0] * math.prod(step.equation.invars[0].aval.shape[axis] for axis in summed)
                else:
                    total = _size(variable)
                reads[number] += total / max(_size(variable), 1)
        return reads


def without_repeats(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """`function`, for arguments `like` these, with each repeated step done once.

    XLA would merge the repeats too, but not their reverse derivatives, which get different cotangents.
    """
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    flow = Dataflow(trace, differentiable=True)

    @jax.jit
    def call(*arguments: Any) -> Any:
        known = flow.constants | dict(zip(flow.inputs, jax.tree.leaves(arguments), strict=True))
        for step in flow.steps:
            known.update(zip(step.outputs, step(*(known[number] for number in step.inputs)), strict=True))
        return jax.tree.unflatten(jax.tree.structure(shapes), [known[number] for number in flow.outputs])

    return call


def _size(variable: Any) -> int:
    return getattr(variable.aval, "size", 1)


def _identity(equation: Any, arguments: tuple[int, ...]) -> Hashable:
    """Equal for two equations that are sure to give the same result."""
    key = equation.primitive, arguments, tuple(equation.params.items())
    try:
        hash(key)
    except TypeError:
        return object()
    return object() if equation.effects else key
