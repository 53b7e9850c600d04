"""A task as bytes for another process, with the user's own code inside.

These bytes pass only between the caller and its workers. They are never written to a file.
"""

import dataclasses
import io
import pickle
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import cloudpickle
import equinox as eqx
import jax

import ddcjax
from ddcjax.errors import InputError

# cloudpickle has one list of modules to send by value for the whole process.
_registry = threading.Lock()


def _versions() -> str:
    return f"Python {sys.version_info[0]}.{sys.version_info[1]}, ddcjax {ddcjax.__version__}, JAX {jax.__version__}"


def pack(task: Any) -> tuple[str, bytes]:
    """The versions in use here, and the pickled task."""
    for modules in (_own_modules(), []):
        buffer = io.BytesIO()
        try:
            with _by_value(modules):
                _Pickler(buffer).dump(task)
            return _versions(), buffer.getvalue()
        except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
            # A module that holds a lock or a compiled library may still be importable on the workers.
            cause = error
    raise InputError(
        f"The problem cannot be sent to the executor's workers ({cause}). Keep open files, locks and "
        "connections out of the variables that the model's functions read."
    ) from cause


def unpack(packed: tuple[str, bytes]) -> Any:
    versions, pickled = packed
    if versions != _versions():
        raise InputError(
            f"A worker has {_versions()}, but the caller has {versions}. Install the same on both."
        )
    try:
        return pickle.loads(pickled)
    except ImportError as error:
        raise InputError(
            f"A worker cannot load the problem ({error}). Install that on every worker."
        ) from error


def _own_modules() -> list[ModuleType]:
    """Modules that are not installed. A worker may lack them or, worse, hold an older text of them."""
    standard, found = sysconfig.get_path("stdlib"), []
    for name, module in list(sys.modules.items()):
        if type(module) is not ModuleType or module.__name__ != name:
            continue
        path = vars(module).get("__file__") or ""
        installed = path.startswith(standard) or "site-packages" in path or "dist-packages" in path
        if (
            path.endswith(".py")
            and not installed
            and name.partition(".")[0] not in ("ddcjax", "ddcjax_kernels")
        ):
            found.append(module)
    return found


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    with _registry:
        known = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in modules if module.__name__ not in known]
        try:
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):
    """Mends the two things of Equinox that cloudpickle gets wrong."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, jax.tree_util.PyTreeDef):
            # The structure of a module holds a sentinel that is compared by identity.
            return _structure_of, (obj.unflatten([0] * obj.num_leaves), obj.num_nodes)
        reduced = super().reducer_override(obj)
        if reduced is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return reduced
        # A module's class is registered as a tree when it is made, and cloudpickle makes it empty.
        make, arguments, *rest = reduced
        static = {field.name: field.metadata.get("static", False) for field in dataclasses.fields(obj)}
        return _class_with_fields, (make, arguments, static), *rest


def _structure_of(tree: Any, nodes: int) -> Any:
    structure: Any = jax.tree.structure(tree)
    if structure.num_nodes != nodes:
        raise InputError(
            "The problem holds a class of your own that is registered with JAX here but not on the workers. "
            "Make it an equinox.Module or a NamedTuple."
        )
    return structure


def _class_with_fields(make: Any, arguments: tuple[Any, ...], static: dict[str, bool]) -> type:
    metaclass, name, bases, namespace, *rest = arguments
    fields = {field: eqx.field(static=flag, kw_only=True) for field, flag in static.items()}
    return make(
        metaclass, name, bases, namespace | fields | {"__annotations__": dict.fromkeys(static, Any)}, *rest
    )
