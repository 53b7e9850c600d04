"""Results in HDF5. The layout is described in docs/files.md."""

import importlib
import importlib.metadata
import io
import json
import pkgutil
import platform
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import h5py
import jax
import numpy as np
from jaxtyping import UInt32

import ddcjax
from ddcjax.errors import InputError
from ddcjax.runtime.results import KINDS, Result
from ddcjax.runtime.storage.stored_points import StoredPoints
from ddcjax.runtime.storage.writing import as_path, replacing

# A kind of result that gains a field needs a new version, or an earlier ddcjax would take its file for its own.
FORMAT, FORMAT_VERSION = "ddcjax", 2
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "h5py")
# A kind of result is registered when its module is imported. A file never says what to import.
_PACKAGES = (
    "estimation",
    "calibration",
    "inference",
    "distribution",
    "dynamic",
    "games",
    "models",
    "robustness",
    "study",
)
_UNSTORABLE_TEXT = re.compile("[\0\ud800-\udfff]")


def library_versions() -> dict[str, str]:
    versions = {"ddcjax": ddcjax.__version__, "python": platform.python_version()}
    return versions | {name: importlib.metadata.version(name) for name in _LIBRARIES}


class _DeferringFile(io.FileIO):
    """A file that keeps its first failure for later. HDF5 cannot close a file after a failed write."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
        return self.tell() if size is None else size


@contextmanager
def created(path: str | Path, fingerprint: str) -> Iterator[h5py.File]:
    """A new file with our header, which appears at `path` whole or not at all."""
    with replacing(path) as scratch, _DeferringFile(scratch, "w+") as raw:
        try:
            # From version 1.8 on, HDF5 keeps a checksum of its own structures.
            with h5py.File(raw, "w", libver=("v108", "v108"), alignment_interval=8) as file:
                file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, fingerprint=fingerprint)
                file.attrs["versions"] = json.dumps(library_versions())
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


@contextmanager
def opened(path: str | Path) -> Iterator[h5py.File]:
    """A file of ours, open for reading, in a format that this version knows."""
    if not as_path(path).is_file():
        raise InputError(f"There is no file at {path}.")
    try:
        # Given a name, HDF5 would lock the file, which not every file system can. Checksums guard what is read.
        with open(as_path(path), "rb") as raw, h5py.File(raw, "r") as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but ddcjax did not write it.")
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {file.attrs['format_version']}, and this ddcjax reads up to "
                    f"{FORMAT_VERSION}. Upgrade ddcjax."
                )
            yield file
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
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
    with created(path, getattr(result, "fingerprint", "")) as file:
        _write_node(file, "result", result)


def load(path: str | Path) -> Any:
    """Read what `save` wrote, or the finished points of a `store`. No code in the file is ever run."""
    with opened(path) as file:
        return _read_store(file) if "points" in file else _read_node(file["result"])


def point_checksums(arrays: Mapping[str, np.ndarray]) -> UInt32[np.ndarray, " points"]:
    """The CRC-32 of each point's bytes. The lowest bit is set, so that zero means never written."""
    parts = [np.ascontiguousarray(arrays[name]) for name in sorted(arrays)]
    rows = np.hstack([part.reshape(len(part), -1).view(np.uint8) for part in parts])
    return np.fromiter(map(zlib.crc32, rows), "<u4", len(rows)) | np.uint32(1)


def _read_store(file: h5py.File) -> StoredPoints:
    arrays = {name: dataset[...] for name, dataset in file["points"].items()}
    finished = file["checksum"][...] == point_checksums(arrays)
    for array in arrays.values():
        array[~finished] = np.nan if array.dtype.kind == "f" else 0
    labels = tuple(json.loads(file["labels"][()])) if "labels" in file else ()
    return StoredPoints(finished, arrays, labels, fingerprint=file.attrs["fingerprint"])


def _checksum(array: np.ndarray) -> np.uint32:
    """The CRC-32 of the numbers, little-endian in C order; or of the texts in UTF-8, each ended by a zero."""
    if array.dtype.kind == "U":
        return np.uint32(zlib.crc32("".join(f"{text}\0" for text in array.flat).encode()))
    return np.uint32(zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data))


def _write_node(parent: h5py.Group, name: str, node: Any) -> None:
    if isinstance(node, Result):
        _write_group(parent, name, "result", node.stored_fields()).attrs["kind"] = node.kind
    elif isinstance(node, Mapping) and all(isinstance(key, str) for key in node):
        _write_group(parent, name, "dict", node)
    elif type(node) in (list, tuple):
        _write_group(parent, name, type(node).__name__, {str(index): item for index, item in enumerate(node)})
    elif node is None:
        _write_group(parent, name, "none", {})
    else:
        array = _as_storable(node, f"{parent.name.rstrip('/')}/{name}")
        text = array.dtype.kind == "U"
        dataset = parent.create_dataset(
            name, data=array.astype(object) if text else array, dtype=h5py.string_dtype() if text else None
        )
        dataset.attrs["type"] = "scalar" if type(node) in (bool, int, float, str) else "array"
        dataset.attrs["crc32"] = _checksum(array)


def _as_storable(node: Any, place: str) -> np.ndarray:
    # NumPy would take a data frame or a named tuple too, and lose its labels.
    if isinstance(node, int | float | str | np.generic | np.ndarray | jax.Array):
        array = np.asarray(node)
        if array.dtype.kind in "biuf" or (
            array.dtype.kind == "U" and not any(map(_UNSTORABLE_TEXT.search, array.flat))
        ):
            return array
    raise InputError(
        f"{place} is a {type(node).__name__} that cannot be stored. A file holds results, arrays, 64-bit numbers, "
        "Unicode text without zero bytes and None, in lists, tuples and dicts whose keys are text."
    )


def _write_group(parent: h5py.Group, name: str, kind: str, items: Mapping[str, Any]) -> h5py.Group:
    group = parent.create_group(name, track_order=True)
    group.attrs["type"] = kind
    for key, item in items.items():
        _write_node(group, {"": "%", ".": "%2E"}.get(key, quote(key, safe=" []()=,+")), item)
    return group


def _read_node(node: Any) -> Any:
    kind = node.attrs["type"]
    if isinstance(node, h5py.Dataset):
        array = np.asarray(node.asstr()[()], str) if h5py.check_string_dtype(node.dtype) else node[...]
        if node.attrs["crc32"] != _checksum(array):
            raise OSError(f"{node.name} does not match its checksum")
        return {"scalar": array.item, "array": lambda: array[()]}[kind]()
    items = {"" if name == "%" else unquote(name): _read_node(node[name]) for name in node}
    if kind == "result":
        return _rebuild(node.attrs["kind"], items)
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](items[str(index)] for index in range(len(items)))
    return {"dict": items, "none": None}[kind]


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
