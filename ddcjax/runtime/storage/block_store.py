"""Finished blocks on disk, in an HDF5 file that is valid at every instant. See docs/files.md.

HDF5's own writes do not survive a kill. So the library lays out the whole file once, atomically, and
numbers then go straight to their offsets. A point is finished if its checksum matches its numbers, which
holds whatever the order in which the bytes reached the disk.
"""

import json
import math
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import filelock
import h5py
import numpy as np

from ddcjax.errors import InputError
from ddcjax.runtime.parallel.devices import Arrays, Span, Task
from ddcjax.runtime.storage.result_files import created, library_versions, opened, point_checksums
from ddcjax.runtime.storage.resuming import Identity, agree, evenly_spaced, has_numbers
from ddcjax.runtime.storage.writing import as_store_path, why_unwritable

# Larger results are mapped from the file, and not read.
_MOST_BYTES_READ = 16e6
# How many finished points are computed again: with the inputs known to be the same, and in format version 1,
# which does not record them. They are chosen among a larger number, to pass over those that failed.
_CONFIRMING, _CONFIRMING_ALONE, _CANDIDATES = 8, 32, 256
_OTHER = "was made from other data, another model, another grid or other options"
_REMEDY = "It was left as it is. Choose another path for store, or delete that file to start again."


class _Dataset(NamedTuple):
    """One array in the file. `shape` is that of one point."""

    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]

    @classmethod
    def of(cls, dataset: h5py.Dataset) -> "_Dataset":
        return cls(dataset.id.get_offset() or 0, dataset.dtype, dataset.shape[1:])

    @property
    def stride(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)

    def read(self, file: BinaryIO, start: int, stop: int, mapped: bool = False) -> np.ndarray:
        offset, shape = self.offset + start * self.stride, (stop - start, *self.shape)
        if mapped and self.stride:
            return np.asarray(np.memmap(file, self.dtype, "c", offset, shape))
        file.seek(offset)
        return np.fromfile(file, self.dtype, math.prod(shape)).reshape(shape)

    def write(self, file: BinaryIO, start: int, array: np.ndarray) -> None:
        file.seek(self.offset + start * self.stride)
        file.write(array.tobytes())


class BlockStore:
    """The results of one batch of `count` points. Use `locked_store` to get one."""

    def __init__(self, path: Path, identity: Identity, count: int) -> None:
        self.path, self.identity, self.count = path, identity, count
        self.columns: dict[str, _Dataset] = {}
        self.to_confirm = 0
        if self._exists():
            try:
                self._read_layout()
            except InputError as error:
                raise InputError(f"{error} {_REMEDY}") from error

    def _exists(self) -> bool:
        """An empty file, such as a new temporary one, holds nothing to lose."""
        return self.path.exists() and bool(self.path.stat().st_size)

    def _read_layout(self) -> None:
        with opened(self.path) as file:
            if "points" not in file:
                raise InputError(f"{self.path} holds a saved result, and is not a store of blocks.")
            fingerprint, inputs = self.identity.fingerprint, self.identity.inputs
            is_same = file.attrs["fingerprint"] == fingerprint
            may_be_same = inputs and file.attrs.get("inputs", inputs) == inputs
            if not (is_same or may_be_same) or len(file["checksum"]) != self.count:
                raise InputError(f"The store {self.path} {_OTHER}.")
            then, now = json.loads(file.attrs["versions"]), library_versions()
            self.made_with = [
                f"{name} {then.get(name)}" for name in ("ddcjax", "jax") if then.get(name) != now[name]
            ]
            if inputs and (self.made_with or not is_same):
                self.to_confirm = _CONFIRMING if "inputs" in file.attrs else _CONFIRMING_ALONE
            datasets = file["checksum"], *file["points"].values()
            if not all(each.id.get_offset() or not each.size for each in datasets):
                raise InputError(f"The store {self.path} was compressed or rewritten by another program.")
            self.columns = {name: _Dataset.of(dataset) for name, dataset in file["points"].items()}
            self.checksum = _Dataset.of(file["checksum"])

    def _lay_out(self, arrays: Arrays) -> None:
        def reserve(group: h5py.Group, name: str, like: np.ndarray) -> None:
            # The space has its place at once, but takes no room on disk until it is written.
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            group.create_dataset(
                name, (self.count, *like.shape[1:]), like.dtype, dcpl=early, fill_time="never"
            )

        if self._exists():  # Only where there are no locks.
            raise _in_use(self.path)
        with created(self.path, self.identity.fingerprint) as file:
            file.attrs["inputs"], file["labels"] = self.identity.inputs, json.dumps(self.identity.labels)
            reserve(file, "checksum", np.zeros(1, "<u4"))
            points = file.create_group("points", track_order=True)
            for name, array in arrays.items():
                reserve(points, name, array)
        self._read_layout()

    def unfinished(self, spans: list[Span]) -> list[Span]:
        """The spans with a point that was never written, or only in part, or has been damaged since."""
        if not self.columns:
            return spans
        with open(self.path, "rb", buffering=0) as file:
            return [span for span in spans if not self._finished(file, *span).all()]

    def _read(self, file: BinaryIO, start: int, stop: int) -> Arrays:
        return {name: column.read(file, start, stop) for name, column in self.columns.items()}

    def _finished(self, file: BinaryIO, start: int, stop: int) -> np.ndarray:
        stored = self.checksum.read(file, start, stop)
        return stored == point_checksums(self._read(file, start, stop)) if stored.any() else stored != 0

    def confirm(self, task: Task) -> None:
        """Raise unless `task` gives the stored numbers at some finished points, where that is in doubt."""
        if not self.to_confirm:
            return
        with open(self.path, "rb", buffering=0) as file:
            written = np.flatnonzero(self.checksum.read(file, 0, self.count))
            tried = evenly_spaced(written, _CANDIDATES).tolist()
            stored = {i: self._read(file, i, i + 1) for i in tried if self._finished(file, i, i + 1)[0]}
        for arrays in stored.values():
            for name in self.identity.rough:
                arrays.pop(name, None)
        if not stored:
            return
        telling = [at for at, arrays in stored.items() if has_numbers(arrays)] or list(stored)
        points = evenly_spaced(np.array(telling), self.to_confirm).tolist()
        old, new = _joined([stored[at] for at in points]), _joined([task(at, at + 1) for at in points])
        if not (self._fits(new) and agree(old, new)):
            versions = f" It was made with {' and '.join(self.made_with)}." * bool(self.made_with)
            raise InputError(
                f"The store {self.path} {_OTHER}: {len(points)} of its finished points were computed again, "
                f"and the numbers differ.{versions} {_REMEDY}"
            )

    def _fits(self, arrays: Arrays) -> bool:
        expected = {name: (column.dtype, column.shape) for name, column in self.columns.items()}
        return {name: (array.dtype, array.shape[1:]) for name, array in arrays.items()} == expected

    def put(self, start: int, arrays: Arrays) -> None:
        if not self.columns:
            self._lay_out(arrays)
        if not self._fits(arrays):
            raise InputError(f"The store {self.path} holds other arrays than this call computes. {_REMEDY}")
        try:
            with open(self.path, "rb+") as file:
                for name, column in self.columns.items():
                    column.write(file, start, arrays[name])
                self.checksum.write(file, start, point_checksums(arrays))
        except OSError as error:
            raise InputError(
                f"{why_unwritable(self.path, error)} Finished blocks are kept: put that right, and repeat the call."
            ) from error

    def arrays(self) -> Arrays:
        """Every point. Changing these arrays does not change the file."""
        large = self.count * sum(column.stride for column in self.columns.values()) > _MOST_BYTES_READ
        with open(self.path, "rb", buffering=0) as file:
            return {name: each.read(file, 0, self.count, large) for name, each in self.columns.items()}


def _joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _in_use(path: Path) -> InputError:
    return InputError(
        f"Another run is writing to the store {path}. Wait for it to end, or choose another path."
    )


def _has_locks(folder: Path) -> bool:
    """Lustre without `flock` and NFS without its lock daemon have none.

    filelock would then fail, or fall back on a marker file that a killed run leaves behind.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.NamedTemporaryFile(dir=folder, prefix=".") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def locked_store(path: str | Path, identity: Identity | str, count: int) -> Iterator[BlockStore]:
    """The store at `path`, for this call alone. The system drops the lock if the process dies."""
    path = as_store_path(path)
    identity = Identity(identity) if isinstance(identity, str) else identity
    if not identity.fingerprint:
        raise InputError("store cannot be used here: this batch has no fingerprint to recognise it by.")
    lock = filelock.FileLock(f"{path}.lock", timeout=0)
    try:
        if _has_locks(path.parent):
            lock.acquire()
    except filelock.Timeout:
        raise _in_use(path) from None
    except OSError as error:
        raise InputError(why_unwritable(path, error)) from error
    try:
        yield BlockStore(path, identity, count)
    finally:
        lock.release()
