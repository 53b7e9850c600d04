"""Traced programs, kept from one process to the next.

JAX's own cache finds a compiled program by its lowered text, so each process still traces and lowers it.
This one finds that text by all that a trace can depend on. A stale one would give wrong numbers, so a
program is kept only if all of its code is ours or that of a library whose version is known.
"""

import hashlib
import importlib.metadata
import io
import os
import pickle
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Any

import jax

import ddcjax
import ddcjax_kernels
from ddcjax.errors import InputError
from ddcjax.runtime.parallel.devices import platform
from ddcjax.runtime.storage.writing import replacing

_OURS = (ddcjax, ddcjax_kernels)
_LIBRARIES = ("jax", "jaxlib", "equinox", "lineax", "optimistix", "jaxopt", "numpy", "scipy")
_KNOWN = {*(package.__name__ for package in _OURS), *_LIBRARIES, "builtins"}
_MOST_BYTES = 2**28
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _Describer(pickle.Pickler):
    """A pickle says all about an object but the code that it names. So only known code may be named."""

    def reducer_override(self, part: Any) -> Any:
        code = part if isinstance(part, type | types.FunctionType | types.BuiltinFunctionType) else type(part)
        if str(code.__module__).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{code} may change without notice.")
        return NotImplemented


def _described(thing: Any) -> bytes | None:
    """None for a user's class or function, and for any closure, which pickle itself refuses."""
    describer = _Describer(content := io.BytesIO())
    # Otherwise the bytes would depend on which equal parts are one object.
    describer.fast = True
    try:
        describer.dump(thing)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return content.getvalue()


def _source_digest() -> bytes:
    total = hashlib.sha256()
    for package in _OURS:
        for path in sorted(Path(*package.__path__).rglob("*.py")):
            total.update(hashlib.sha256(path.read_bytes()).digest())
    return total.digest()


def _versions() -> tuple[str, ...]:
    return sys.version, *map(importlib.metadata.version, _LIBRARIES)


@dataclass(frozen=True)
class TraceCache:
    """A folder of exported programs. One that cannot be read or written is traced as usual."""

    folder: Path
    source: bytes = field(default_factory=_source_digest)
    versions: tuple[str, ...] = field(default_factory=_versions)

    def around(self, function: Callable[..., Any], traced: Callable[..., Any], static: Sequence[int]) -> Any:
        """What to give `jax.jit` in place of `traced`, which is `function` or a fixed rewriting of it."""

        @wraps(function)
        def call(*arguments: Any) -> Any:
            settled = {index: arguments[index] for index in static}
            leaves, tree = jax.tree.flatten(
                [None if i in settled else each for i, each in enumerate(arguments)]
            )
            shapes = [
                jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=jax.typeof(x).weak_type) for x in leaves
            ]
            path = self._path(function, settled, tree, list(map(repr, shapes)))
            if path is None:
                return traced(*arguments)
            if (content := _read(path)) is None:

                def whole(*arrays: Any) -> Any:
                    return traced(
                        *(settled.get(i, each) for i, each in enumerate(jax.tree.unflatten(tree, arrays)))
                    )

                if (content := _exported(whole, shapes)) is None:
                    return traced(*arguments)
                self._write(path, content)
            # A first run goes through the stored form too, so that it and the next compile the same text.
            program, results = pickle.loads(content)
            return results.unflatten(jax.export.deserialize(bytearray(program)).call(*leaves))

        return call

    def _path(self, function: Callable[..., Any], *signature: Any) -> Path | None:
        if function.__closure__ or function.__module__.partition(".")[0] not in _KNOWN:
            return None
        settings = {name: repr(value) for name, value in jax.config.values.items() if "cache" not in name}
        surroundings = self.source, self.versions, sorted(settings.items()), platform()
        # Pickle would not find the function, because its name now belongs to its decorator's result.
        name = function.__module__, function.__qualname__, function.__code__.co_firstlineno
        key = _described((surroundings, name, signature))
        return None if key is None else self.folder / f"{hashlib.sha256(key).hexdigest()}.trace"

    def _write(self, path: Path, content: bytes) -> None:
        with suppress(OSError, InputError):
            # An upgrade during a run would file new code under the digest of the old.
            if _source_digest() != self.source:
                return
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with replacing(path) as scratch:
                scratch.write_bytes(hashlib.sha256(content).digest() + content)
            self._trim()

    def _trim(self) -> None:
        """Remove the programs that have gone unused the longest."""
        files, size = {path: path.stat() for path in self.folder.glob("*.trace")}, 0
        for path in sorted(files, key=lambda path: -files[path].st_mtime):
            if (size := size + files[path].st_size) > _MOST_BYTES:
                path.unlink()


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def _exported(function: Callable[..., Any], shapes: list[jax.ShapeDtypeStruct]) -> bytes | None:
    """The program and the structure of its results, or None if either cannot be stored."""
    structures = []

    def flat(*arrays: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*arrays))
        structures.append(structure)
        return leaves

    try:
        program = jax.export.export(jax.jit(flat), platforms=["cpu"] if platform() == "cpu" else None)(
            *shapes
        ).serialize()
    except (ValueError, NotImplementedError):
        # JAX exports only some calls to libraries. A fault of the function's own comes again when it is traced.
        return None
    return _described((bytes(program), structures[0]))


_active: TraceCache | None = None


def active_trace_cache() -> TraceCache | None:
    return _active


def stop_keeping_traces() -> None:
    """Call this before running someone else's code, which could change what ours does."""
    global _active
    _active = None


@contextmanager
def keeping_traces(folder: Path) -> Iterator[None]:
    """Within this block, in every thread, `compiled` functions keep their traces in `folder`."""
    global _active
    _active = TraceCache(folder)
    try:
        yield
    finally:
        stop_keeping_traces()
