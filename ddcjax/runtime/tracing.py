"""Users' functions, and when a compiled program may be reused.

JAX reuses a program when it is given the same function object. That is wrong both ways for a notebook:
a function whose globals changed would keep its old numbers, and a lambda typed again would compile
again. So each analysis first traces what it was given and reuses a program only if that trace is the same.
"""

import itertools
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np

from ddcjax._collector import collector_paused
from ddcjax.errors import InputError, suggestion
from ddcjax.runtime.compilation.descriptions import Description, describe, digest
from ddcjax_kernels.arrays import is_traced

__all__ = ["Function", "HostOnly", "Stamped", "digest", "owned", "stamp"]

Tree = TypeVar("Tree")
_called: ContextVar[set[int] | None] = ContextVar("called", default=None)
# Under a new value of this context, JAX finds nothing in its caches. It keeps what is traced there too,
# so they are emptied after this many values.
_uncached, _serials, _MOST_UNCACHED = jax.make_user_context(0), itertools.count(1), 1000
# `solve` and `simulate` call these on numbers, outside any compiled program.
_RUN_UNSTAMPED = ("utility", "transitions")


class _Code:
    """A plain function. It equals another by identity or, once stamped, by source and trace."""

    def __init__(self, function: Callable[..., Any], stamp: str | None = None) -> None:
        self.function, self.stamp, self.may_be_stale = function, stamp, True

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
        elif self.role in _RUN_UNSTAMPED and not is_traced(arguments):
            self._refresh(arguments)
        try:
            return self._run(*arguments)
        except InputError:
            raise
        except Exception as error:
            raise InputError(self._explain(error, arguments)) from error

    def _run(self, *arguments: Any) -> Any:
        # A copy each, so that a function that assigns to its parameters spoils nothing.
        return self.wrapped(*(dict(each) if type(each) is dict else each for each in arguments))

    def _refresh(self, arguments: tuple[Any, ...]) -> None:
        """Have JAX forget any stale trace that a direct call would use. A function with none is asked once."""
        if self.code is None or self.code.may_be_stale:
            # One that cannot be traced may still run on numbers. If not, that call explains why.
            with suppress(Exception):
                if not _current(self._run, *arguments).may_be_stale and self.code is not None:
                    self.code.may_be_stale = False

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

    def __init__(
        self, definition: Any, others: tuple[Any, ...], key: str, program: str, largest: int
    ) -> None:
        self.parts, self.key, self.largest = (program, definition, others), key, largest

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
        return self.structure.key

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


def owned(tree: Tree) -> Tree:
    """`tree` with a read-only copy of each NumPy array, so that its caller's later changes do not reach it."""

    def is_shared(leaf: Any) -> bool:
        return isinstance(leaf, np.ndarray) and (leaf.flags.writeable or not leaf.flags.owndata)

    def copied(leaf: Any) -> Any:
        if is_shared(leaf):
            leaf = leaf.copy("K")
            leaf.flags.writeable = False
        return leaf

    if type(tree) is dict:  # JAX would sort its keys.
        return {name: owned(each) for name, each in tree.items()}  # type: ignore[return-value, attr-defined]
    return jax.tree.map(copied, tree) if any(map(is_shared, jax.tree.leaves(tree))) else tree


def _current(function: Callable[..., Any], *arguments: Any) -> Description:
    """What `function` computes, with the values that its globals have at this moment.

    JAX keeps the trace of a loop's body, a branch, a `jit` or a `checkpoint` for as long as that function
    lives. So a program that calls a user's is traced a second time, past those caches. If the two differ,
    the caches are emptied, since the old trace would otherwise go into the next program.
    """

    def described() -> Description:
        return describe(jax.make_jaxpr(lambda *given: function(*given))(*arguments))

    kept = described()
    if not kept.may_be_stale:
        return kept
    with _uncached(serial := next(_serials)):
        fresh = described()
    one, other = (digest([part for part in each.parts if not is_traced(part)]) for each in (kept, fresh))
    if one != other or serial % _MOST_UNCACHED == 0:
        jax.clear_caches()
    return fresh


def stamp(tree: Tree, probe: Callable[..., Any], *arguments: Any, salt: str = "") -> Stamped[Tree]:
    """Trace `probe(tree, *arguments)`, which should call every user function, and stamp `tree` with it."""
    dynamic, static = eqx.partition(tree, eqx.is_array)
    called: set[int] = set()
    token = _called.set(called)
    try:
        with collector_paused():
            found = _current(
                lambda arrays, *rest: probe(eqx.combine(arrays, static), *rest), dynamic, *arguments
            )
    finally:
        _called.reset(token)
    # A function that closes over a tracer has no lasting identity.
    key = uuid.uuid4().hex if is_traced(found.parts) else digest(salt, found.parts)
    program = digest(key, found.callbacks) if found.callbacks else key

    def prepare(node: Any) -> Any:
        if isinstance(node, Function) and node.code is not None and id(node.wrapped) in called:
            return Function(node.wrapped, node.role, program)
        return HostOnly() if isinstance(node, HostOnly) else node

    def whole(node: Any) -> bool:
        return isinstance(node, HostOnly) or (isinstance(node, Function) and node.code is not None)

    leaves, definition = jax.tree.flatten(jax.tree.map(prepare, tree, is_leaf=whole))
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    return Stamped(arrays, _Structure(definition, others, key, program, found.largest))
