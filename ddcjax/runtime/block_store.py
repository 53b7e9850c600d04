"""Finished blocks on disk, in an HDF5 file that is valid at every instant. See docs/files.md.

HDF5's own writes do not survive a kill. So the library lays out the whole file once, atomically, and
numbers then go straight to their offsets. A point is finished if its checksum matches its numbers, which
holds whatever the order in which the bytes reached the disk.
"""

import json
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import filelock
import h5py
import numpy as np
from jaxtyping import UInt32

from ddcjax.errors import InputError
from ddcjax.runtime.devices import Arrays, Span
from ddcjax.runtime.storage import created, library_versions, opened
from ddcjax.runtime.writing import as_path, why_unwritable

# Larger results are mapped from the file, and not read.
_MOST_BYTES_READ = 16e6
_REMEDY = "It was left as it is. Choose another path for store, or delete that file to start again."


class _Column(NamedTuple):
    """One array in the file. `shape` is that of one point."""

    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]

    @classmethod
    def of(cls, dataset: h5py.Dataset) -> "_Column":
        return cls(dataset.id.get_offset() or 0, dataset.dtype, dataset.shape[1:])

    @property
    def stride(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)

    def read(self, file: BinaryIO, start: int, stop: int) -> np.ndarray:
        file.seek(self.offset + start * self.stride)
        array = np.fromfile(file, self.dtype, (stop - start) * math.prod(self.shape))
        return array.reshape(stop - start, *self.shape)

    def write(self, file: BinaryIO, start: int, array: np.ndarray) -> None:
        file.seek(self.offset + start * self.stride)
        file.write(array.tobytes())


def _checksums(arrays: Arrays) -> UInt32[np.ndarray, " points"]:
    """The CRC-32 of each point's bytes. The lowest bit is set, so that zero means never written."""
    parts = [np.ascontiguousarray(arrays[name]) for name in sorted(arrays)]
    rows = np.hstack([part.reshape(len(part), -1).view(np.uint8) for part in parts])
    return np.fromiter(map(zlib.crc32, rows), "<u4", len(rows)) | np.uint32(1)


class BlockStore:
    """The results of one batch of `count` points. Use `locked_store` to get one."""

    def __init__(self, path: Path, identity: str, count: int) -> None:
        self.path, self.identity, self.count = path, identity, count
        self.columns: dict[str, _Column] = {}
        # An empty file, such as a new temporary one, holds nothing to lose.
        if path.exists() and path.stat().st_size:
            try:
                self._read_layout()
            except InputError as error:
                raise InputError(f"{error} {_REMEDY}") from error

    def _read_layout(self) -> None:
        with opened(self.path) as file:
            if "points" not in file:
                raise InputError(f"{self.path} holds a saved result, and is not a store of blocks.")
            if file.attrs["fingerprint"] != self.identity or len(file["checksum"]) != self.count:
                then, now = json.loads(file.attrs["versions"]), library_versions()
                changed = [
                    f"{name} {then.get(name)}" for name in ("ddcjax", "jax") if then.get(name) != now[name]
                ]
                raise InputError(
                    f"The store {self.path} was made from other data, another model, another grid or other "
                    f"options{', or differs because it was made with ' * bool(changed)}{' and '.join(changed)}."
                )
            if not all(
                each.id.get_offset() or not each.size for each in (file["checksum"], *file["points"].values())
            ):
                raise InputError(f"The store {self.path} was compressed or rewritten by another program.")
            self.columns = {name: _Column.of(dataset) for name, dataset in file["points"].items()}
            self.checksum = _Column.of(file["checksum"])

    def _lay_out(self, arrays: Arrays) -> None:
        def reserve(group: h5py.Group, name: str, like: np.ndarray) -> None:
            # The space has its place at once, but takes no room on disk until it is written.
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            group.create_dataset(
                name, (self.count, *like.shape[1:]), like.dtype, dcpl=early, fill_time="never"
            )

        with created(self.path, self.identity) as file:
            reserve(file, "checksum", np.zeros(1, "<u4"))
            points = file.create_group("points", track_order=True)
            for name, array in arrays.items():
                reserve(points, name, array)
        self._read_layout()

    def unfinished(self, spans: list[Span]) -> list[Span]:
        """The spans with a point that was never written, or only in part, or has been damaged since."""
        if not self.columns:
            return spans

        def is_finished(span: Span) -> bool:
            stored = self.checksum.read(file, *span)
            return bool(stored.all()) and np.array_equal(
                stored, _checksums({name: column.read(file, *span) for name, column in self.columns.items()})
            )

        with open(self.path, "rb", buffering=0) as file:
            return [span for span in spans if not is_finished(span)]

    def put(self, start: int, arrays: Arrays) -> None:
        if not self.columns:
            self._lay_out(arrays)
        expected = {name: (column.dtype, column.shape) for name, column in self.columns.items()}
        if {name: (array.dtype, array.shape[1:]) for name, array in arrays.items()} != expected:
            raise InputError(f"The store {self.path} holds other arrays than this call computes. {_REMEDY}")
        try:
            with open(self.path, "rb+") as file:
                for name, column in self.columns.items():
                    column.write(file, start, arrays[name])
                self.checksum.write(file, start, _checksums(arrays))
        except OSError as error:
            raise InputError(
                f"{why_unwritable(self.path, error)} Finished blocks are kept: put that right, and repeat the call."
            ) from error

    def arrays(self) -> Arrays:
        """Every point. Changing these arrays does not change the file."""
        large = self.count * sum(column.stride for column in self.columns.values()) > _MOST_BYTES_READ
        with open(self.path, "rb", buffering=0) as file:
            return {
                name: np.asarray(
                    np.memmap(file, column.dtype, "c", column.offset, (self.count, *column.shape))
                )
                if large and column.stride
                else column.read(file, 0, self.count)
                for name, column in self.columns.items()
            }


@contextmanager
def locked_store(path: str | Path, identity: str, count: int) -> Iterator[BlockStore]:
    """The store at `path`, for this call alone. The system drops the lock if the process dies."""
    path = as_path(path, "store")
    if not identity:
        raise InputError("store cannot be used here: this batch has no fingerprint to recognise it by.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"store must be a file in a folder that exists, such as 'run.h5'; got {path}.")
    lock = filelock.FileLock(f"{path}.lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to the store {path}. Wait for it to end, or choose another path."
        ) from None
    except OSError as error:
        raise InputError(why_unwritable(path, error)) from error
    try:
        yield BlockStore(path, identity, count)
    finally:
        lock.release()
