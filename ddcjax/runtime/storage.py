"""Results in HDF5. The layout is described in docs/files.md."""

import importlib
import importlib.metadata
import json
import os
import pkgutil
import platform
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import h5py
import numpy as np

import ddcjax
from ddcjax.errors import InputError
from ddcjax.runtime.results import KINDS, Result

FORMAT, FORMAT_VERSION = "ddcjax", 1
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "h5py")
# A kind of result is registered when its module is imported. A file never says what to import.
_PACKAGES = ("estimation", "calibration", "inference", "distribution", "dynamic", "models", "study")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block ends without an error."""
    path = Path(os.path.realpath(Path(path).expanduser()))
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"Cannot write {path}: {cause}. Any earlier file there is unchanged.") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_header(file: h5py.File, fingerprint: str) -> None:
    versions = {"ddcjax": ddcjax.__version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, fingerprint=fingerprint)
    file.attrs["versions"] = json.dumps(versions)


@contextmanager
def opened(path: str | Path) -> Iterator[h5py.File]:
    """A file of ours, open for reading, in a format that this version knows."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file at {path}.")
    try:
        with h5py.File(path, "r") as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but ddcjax did not write it.")
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {file.attrs['format_version']}, and this ddcjax reads up to "
                    f"{FORMAT_VERSION}. Upgrade ddcjax."
                )
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read: it is truncated, damaged or not a results file ({error})."
        ) from error


def save(result: Any, path: str | Path) -> None:
    """Write a result, or a dict of results, to an HDF5 file. The file is replaced whole or not at all.

    Numbers and text are stored; a model's code is not.
    """
    if not isinstance(result, Result | Mapping):
        raise InputError(
            f"save takes a result, or a dict of them, and then a path; got a {type(result).__name__}."
        )
    with replacing(path) as scratch, h5py.File(scratch, "w") as file:
        write_header(file, getattr(result, "fingerprint", ""))
        write_node(file, "result", result)


def load(path: str | Path) -> Any:
    """Read what `save` wrote. No code in the file is ever run."""
    with opened(path) as file:
        return read_node(file["result"])


def write_node(parent: h5py.Group, name: str, node: Any) -> None:
    if isinstance(node, Result):
        _write_group(parent, name, "result", node.stored_fields()).attrs["kind"] = node.kind
    elif isinstance(node, Mapping) and all(isinstance(key, str) for key in node):
        _write_group(parent, name, "dict", node)
    elif isinstance(node, list | tuple):
        items = {str(index): item for index, item in enumerate(node)}
        _write_group(parent, name, "list" if isinstance(node, list) else "tuple", items)
    elif node is None:
        _write_group(parent, name, "none", {})
    else:
        array = np.asarray(node)
        if array.dtype.kind == "U":
            parent.create_dataset(name, data=array.astype(object), dtype=h5py.string_dtype())
        elif array.dtype.kind in "biuf":
            # Chunks carry a checksum, so that a damaged array is refused and not misread.
            parent.create_dataset(name, data=array, fletcher32=bool(array.ndim and array.size))
        else:
            raise InputError(f"{parent.name}/{name} is a {type(node).__name__}, which cannot be stored.")
        parent[name].attrs["type"] = "scalar" if type(node) in (bool, int, float, str) else "array"


def _write_group(parent: h5py.Group, name: str, kind: str, items: Mapping[str, Any]) -> h5py.Group:
    group = parent.create_group(name, track_order=True)
    group.attrs["type"] = kind
    for key, item in items.items():
        write_node(group, {"": "%", ".": "%2E"}.get(key, quote(key, safe=" []()=,+")), item)
    return group


def read_node(node: Any) -> Any:
    kind = node.attrs["type"]
    if isinstance(node, h5py.Dataset):
        array = np.asarray(node.asstr()[()], str) if h5py.check_string_dtype(node.dtype) else np.asarray(node)
        return array.item() if kind == "scalar" else array[()]
    items = {"" if name == "%" else unquote(name): read_node(child) for name, child in node.items()}
    if kind == "result":
        return _rebuild(node.attrs["kind"], items)
    return {"dict": items, "list": list(items.values()), "tuple": tuple(items.values()), "none": None}[kind]


def _rebuild(kind: str, fields: dict[str, Any]) -> Result:
    for package in _PACKAGES:
        if kind not in KINDS:
            folder = importlib.import_module(f"ddcjax.{package}").__path__
            for module in pkgutil.walk_packages(folder, f"ddcjax.{package}."):
                if kind not in KINDS:
                    importlib.import_module(module.name)
    if kind not in KINDS:
        raise InputError(
            f"The file holds a {kind!r} result, unknown here. Upgrade ddcjax, or import its package."
        )
    try:
        return KINDS[kind](**fields)
    except TypeError as error:
        raise InputError(
            f"The file's {kind!r} result does not fit this ddcjax ({error}). Upgrade ddcjax."
        ) from error
