"""What a traced program computes, its derivative rules included, as a digest."""

import hashlib
import math
import os
import re
import types
import weakref
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import takewhile
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util
from jaxtyping import PyTree

import ddcjax
import ddcjax_kernels
from ddcjax_kernels.arrays import is_traced

# An estimate takes two derivatives of a user's function, and `jax.hessian` of an estimate two more.
_ORDERS = 4
_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}
_LIBRARIES = tuple(os.path.join(each.__path__[0], "") for each in (jax, eqx, ddcjax, ddcjax_kernels))
_described: weakref.WeakKeyDictionary[Any, "Description"] = weakref.WeakKeyDictionary()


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


@dataclass
class Description:
    """A jaxpr and all that it calls.

    Attributes:
        parts: Its operations and constants.
        largest: The size of its largest array.
        is_users: Whether it calls any of a user's code.
        may_be_stale: Whether it calls a trace of a user's code, which JAX may have kept from earlier.
        rules: The equations that have a user's derivative rule.
        callbacks: The identities of the Python objects that it calls as it runs.
    """

    parts: list[Any] = field(default_factory=list)
    largest: int = 1
    is_users: bool = False
    may_be_stale: bool = False
    rules: list[Any] = field(default_factory=list)
    callbacks: list[int] = field(default_factory=list)

    def include(self, other: "Description") -> None:
        self.parts += other.parts
        self.rules += other.rules
        self.callbacks += other.callbacks
        self.largest = max(self.largest, other.largest)
        self.is_users |= other.is_users
        self.may_be_stale |= other.may_be_stale


def describe(trace: Any) -> Description:
    """A jaxpr with its users' derivative rules, then the rules that those call, and so on."""
    whole, seen = _describe(trace), set()
    for _ in range(_ORDERS):
        equations, whole.rules = whole.rules, []
        for rule in map(_describe_rule, equations):
            whole.parts.append(key := digest(rule.parts))
            if key not in seen:
                seen.add(key)
                whole.include(replace(rule, parts=[], largest=1))
    return whole


def _describe_rule(equation: Any) -> Description:
    inner, held = equation.params["call_jaxpr"], equation.params["num_consts"]
    inputs = inner.jaxpr.invars
    alone = inner.jaxpr.replace(
        eqns=[equation.replace(invars=inputs, source_info=source_info_util.new_source_info())],
        outvars=equation.outvars,
        effects=equation.effects,
    )
    moving = [i for i in range(held, len(inputs)) if jnp.issubdtype(inputs[i].aval.dtype, jnp.inexact)]

    def derivative(*arrays: Any) -> Any:
        def function(*moved: Any) -> Any:
            given = dict(enumerate(arrays)) | dict(zip(moving, moved, strict=True))
            found = core.jaxpr_as_fun(inner.replace(jaxpr=alone))(*given.values())
            return [each for each in found if jnp.issubdtype(each.dtype, jnp.inexact)]

        at = [arrays[i] for i in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, at, at)
        value, backward = jax.vjp(function, *at)
        return value, backward(value)

    try:
        rule = _describe(jax.make_jaxpr(derivative)(*inner.in_avals))
    except Exception as error:
        # A rule that is never needed may fail. One that is needed fails again, where it can be explained.
        return Description([type(error).__name__])
    rule.parts = [jax.typeof(part) if is_traced(part) else part for part in rule.parts]
    return rule


@cache
def _is_library(file: str) -> bool:
    return file.startswith(_LIBRARIES)


def _file_of(function: Any) -> str:
    """Where a jaxpr or a rule was written. JAX gives "name at file:line"."""
    return (function.debug_info.func_src_info or "").partition(" at ")[2].rpartition(":")[0]


def _has_users_code(jaxpr: Any) -> bool:
    """Whether it is a user's function, or a library's that called one."""
    files: set[str] = set()
    for equation in jaxpr.eqns:
        if stack := equation.source_info.traceback:
            # Frames beyond this file only asked for the description.
            files.update(takewhile(__file__.__ne__, (code.co_filename for code in stack.raw_frames()[0])))
    return not all(map(_is_library, {_file_of(jaxpr), *files}))


def _describe_called(trace: Any) -> Description:
    """JAX keeps the jaxprs of its own functions, so they are read only once."""
    if trace in _described:
        return _described[trace]
    found = _describe(trace)
    found.is_users = found.is_users or _has_users_code(getattr(trace, "jaxpr", trace))
    # An array can be changed in place, so a jaxpr that holds one is read every time.
    if not (is_traced(found.parts) or len(getattr(trace, "consts", ())) or any(map(np.ndim, found.parts))):
        found.parts = [digest(found.parts)]
        _described[trace] = found
    return found


def _describe_callback(function: Any) -> Description:
    """A compiled program calls the very function that it was traced with, and so that one's closure."""
    if not isinstance(function, types.FunctionType):
        return Description(callbacks=[id(function)])
    code, cells = function.__code__, [cell.cell_contents for cell in function.__closure__ or ()]
    held = [code, function.__globals__, function.__kwdefaults__, *(function.__defaults__ or ()), *cells]
    constants = [repr(each) for each in code.co_consts if not isinstance(each, types.CodeType)]
    return Description([code.co_code, *code.co_names, *constants], callbacks=list(map(id, held)))


def _describe(trace: Any) -> Description:
    found, words = Description(list(getattr(trace, "consts", ()))), []
    jaxpr = getattr(trace, "jaxpr", trace)
    number = {variable: index for index, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(variables: Any) -> list[Any]:
        found.parts.extend(np.asarray(each.val) for each in variables if isinstance(each, core.Literal))
        return [-1 if isinstance(each, core.Literal) else number[each] for each in variables]

    for equation in jaxpr.eqns:
        words.append(f"{equation.primitive.name}{name(equation.invars)}")
        if equation.primitive.name in _RULES:
            file = _file_of(equation.params[_RULES[equation.primitive.name]])
            # `defjvps` and the like wrap a user's rule in a function of the library's.
            if not _is_library(file) or os.path.basename(file) in ("custom_derivatives.py", "_ad.py"):
                found.rules.append(equation)
        for option in equation.params.values():
            for each in option if isinstance(option, tuple) else (option,):
                if hasattr(each, "eqns"):
                    found.include(called := _describe_called(each))
                    # A function with a derivative rule is traced at every call.
                    found.may_be_stale |= called.is_users and equation.primitive.name not in _RULES
                elif hasattr(each, "callback_func"):
                    found.include(_describe_callback(each.callback_func))
                elif not isinstance(each, types.FunctionType):
                    words.append(repr(each))
        for variable in equation.outvars:
            number[variable] = len(number)
    words.append(str(name(jaxpr.outvars)))
    found.parts.append(re.sub(r"0x[0-9a-f]+", "", " ".join(words)))
    shapes: list[Any] = [getattr(variable.aval, "shape", ()) for variable in number]
    # Matrices that are given in a stack count as they would apart, since no point has a copy of them.
    given = len(jaxpr.constvars) + len(jaxpr.invars)
    shapes[:given] = [each[1:] if len(each) == 3 and each[1] == each[2] else each for each in shapes[:given]]
    found.largest = max([found.largest, *map(math.prod, shapes)])
    return found
