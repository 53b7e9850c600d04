"""Users' functions, and when a compiled program may be reused.

JAX reuses a program when it is given the same function object. That is wrong both ways for a notebook:
a function whose globals changed would keep its old numbers, and a lambda typed again would compile
again. So each analysis first traces what it was given and reuses a program only if that trace is the same.
"""

import hashlib
import re
import types
import uuid
import weakref
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from ddcjax.errors import InputError, suggestion
from ddcjax_kernels.arrays import is_traced

Tree = TypeVar("Tree")
_called: ContextVar[set[int] | None] = ContextVar("called", default=None)
_described: weakref.WeakKeyDictionary[Any, tuple[list[Any], int]] = weakref.WeakKeyDictionary()


class _Code:
    """A plain function. It equals another by identity or, once stamped, by source and trace."""

    def __init__(self, function: Callable[..., Any], stamp: str | None = None) -> None:
        self.function, self.stamp = function, stamp

    def _key(self) -> Any:
        source = getattr(self.function, "__code__", type(self.function))
        return id(self.function) if self.stamp is None else (self.stamp, source)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class Function(eqx.Module):
    """A user's function of the parameters. Its failures become an InputError that names it."""

    module: Any
    code: _Code | None = eqx.field(static=True)
    role: str = eqx.field(static=True)

    def __init__(self, function: Any, role: str, stamp: str | None = None) -> None:
        if not callable(function):
            raise InputError(f"{role} must be a function, not a {type(function).__name__}.")
        function = function.wrapped if isinstance(function, Function) else function
        is_tree = isinstance(function, eqx.Module | jax.tree_util.Partial)
        self.module, self.code = (function, None) if is_tree else (None, _Code(function, stamp))
        self.role = role

    @property
    def wrapped(self) -> Callable[..., Any]:
        return self.module if self.code is None else self.code.function

    def __call__(self, *arguments: Any) -> Any:
        if (called := _called.get()) is not None:
            called.add(id(self.wrapped))
        try:
            # A copy each, so that a function that assigns to its parameters spoils nothing.
            return self.wrapped(*(dict(each) if type(each) is dict else each for each in arguments))
        except InputError:
            raise
        except Exception as error:
            raise InputError(self._explain(error, arguments)) from error

    def _explain(self, error: Exception, arguments: tuple[Any, ...]) -> str:
        given = [each for each in arguments if isinstance(each, Mapping)]
        if isinstance(error, KeyError) and error.args and given and error.args[0] not in given[0]:
            name = error.args[0]
            return (
                f"{self.role} reads the parameter {name!r}, which was not given. {suggestion(name, given[0])}"
            )
        text = f"{self.role} failed with {type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            text += " Write it with jax.numpy, and use jnp.where in place of `if` on a parameter."
        return text


class HostOnly(eqx.Module):
    """Data that never enters a compiled program, and whose size must not cause a new compilation."""

    _box: _Code | None = eqx.field(static=True)

    def __init__(self, value: Any = None) -> None:
        self._box = None if value is None else _Code(value)

    @property
    def value(self) -> Any:
        return None if self._box is None else self._box.function


class _Structure:
    """Everything in a tree but its arrays, hashed once."""

    def __init__(self, definition: Any, others: tuple[Any, ...], key: str, largest: int) -> None:
        self.parts, self.largest = (key, definition, others), largest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self.parts == other.parts

    def __hash__(self) -> int:
        return hash(self.parts[0])


@jax.tree_util.register_pytree_node_class
class Stamped(Generic[Tree]):
    """A tree ready to pass to `jax.jit`. Inside, `open()` gives it back.

    `key` identifies the trace, and `largest` is the size of the largest array in it.
    """

    def __init__(self, arrays: list[Any], structure: _Structure) -> None:
        self.arrays, self.structure = arrays, structure

    @property
    def largest(self) -> int:
        return self.structure.largest

    @property
    def key(self) -> str:
        return self.structure.parts[0]

    def open(self) -> Tree:
        _, definition, others = self.structure.parts
        arrays = iter(self.arrays)
        return jax.tree.unflatten(definition, [next(arrays) if each is None else each for each in others])

    def fingerprint(self, *more: Any) -> str:
        """A digest of the trace, of every array in the tree, and of `more`."""
        return "" if is_traced((self.arrays, more)) else digest(self.key, self.arrays, more)

    def tree_flatten(self) -> tuple[list[Any], _Structure]:
        return self.arrays, self.structure

    @classmethod
    def tree_unflatten(cls, structure: _Structure, arrays: Any) -> "Stamped[Tree]":
        return cls(list(arrays), structure)


def digest(*parts: PyTree) -> str:
    """A SHA-256 digest of arrays, numbers and text."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        if eqx.is_array(leaf):
            if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                leaf = jax.random.key_data(leaf)
            total.update(f"{leaf.dtype}{leaf.shape}".encode() + np.asarray(leaf).tobytes())
        else:
            total.update(repr(leaf).encode())
    return total.hexdigest()


def stamp(tree: Tree, probe: Callable[..., Any], *arguments: Any, salt: str = "") -> Stamped[Tree]:
    """Trace `probe(tree, *arguments)`, which should call every user function, and stamp `tree` with it."""
    dynamic, static = eqx.partition(tree, eqx.is_array)
    called: set[int] = set()
    token = _called.set(called)
    try:
        trace = jax.make_jaxpr(lambda arrays, *rest: probe(eqx.combine(arrays, static), *rest))(
            dynamic, *arguments
        )
    finally:
        _called.reset(token)
    parts: list[Any] = [salt]
    largest = _describe(trace, parts)
    # A function that closes over a tracer has no lasting identity.
    key = uuid.uuid4().hex if is_traced(parts) else digest(parts)

    def prepare(node: Any) -> Any:
        if isinstance(node, Function) and node.code is not None and id(node.wrapped) in called:
            return Function(node.wrapped, node.role, key)
        return HostOnly() if isinstance(node, HostOnly) else node

    def whole(node: Any) -> bool:
        return isinstance(node, HostOnly) or (isinstance(node, Function) and node.code is not None)

    leaves, definition = jax.tree.flatten(jax.tree.map(prepare, tree, is_leaf=whole))
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    return Stamped(arrays, _Structure(definition, others, key, largest))


def _describe_inner(trace: Any) -> tuple[list[Any], int]:
    """`_describe` for a called jaxpr. JAX keeps those of its own functions, so they are read only once."""
    if trace in _described:
        return _described[trace]
    parts: list[Any] = []
    largest = _describe(trace, parts)
    # An array can be changed in place, so a jaxpr that holds one is read every time.
    if is_traced(parts) or len(getattr(trace, "consts", ())) or any(np.ndim(part) for part in parts):
        return parts, largest
    _described[trace] = [digest(parts)], largest
    return _described[trace]


def _describe(trace: Any, parts: list[Any]) -> int:
    """Append the operations and constants of a jaxpr to `parts`. Return its largest array's size."""
    parts += list(getattr(trace, "consts", ()))
    jaxpr = getattr(trace, "jaxpr", trace)
    number = {variable: index for index, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    largest, words = 1, []

    def name(variables: Any) -> list[Any]:
        parts.extend(np.asarray(each.val) for each in variables if isinstance(each, core.Literal))
        return [-1 if isinstance(each, core.Literal) else number[each] for each in variables]

    for equation in jaxpr.eqns:
        words.append(f"{equation.primitive.name}{name(equation.invars)}")
        for option in equation.params.values():
            for each in option if type(option) is tuple else (option,):
                if hasattr(each, "eqns"):
                    inner, size = _describe_inner(each)
                    parts += inner
                    largest = max(largest, size)
                elif not isinstance(each, types.FunctionType):
                    words.append(repr(each))
        for variable in equation.outvars:
            number[variable] = len(number)
    words.append(str(name(jaxpr.outvars)))
    parts.append(re.sub(r"0x[0-9a-f]+", "", " ".join(words)))
    return max([largest, *(getattr(variable.aval, "size", 1) for variable in number)])
