"""Running a long batch as blocks, in bounded memory: here or on an executor, in memory or into a store."""

from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ddcjax.runtime.display.progress import progress_bar
from ddcjax.runtime.parallel.cores import cores
from ddcjax.runtime.parallel.devices import Arrays, Span, Task, Width, lanes_for, on_devices, seats
from ddcjax.runtime.parallel.executors import as_executor, on_executor
from ddcjax.runtime.storage.resuming import Identity

__all__ = ["Arrays", "Identity", "Task", "check_options", "lanes_for", "run_blocks"]

# The caller's device may take far more points than a worker's, so they are shared out by at most this many.
_SHARED_OUT = 512


class _InMemory:
    """What a `BlockStore` does, without the file."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.joined: Arrays = {}

    def confirm(self, task: Task) -> None:
        pass

    def unfinished(self, spans: list[Span]) -> list[Span]:
        return spans

    def put(self, start: int, arrays: Arrays) -> None:
        for name, array in arrays.items():
            if name not in self.joined:
                self.joined[name] = np.empty((self.count, *array.shape[1:]), array.dtype)
            self.joined[name][start : start + len(array)] = array

    def arrays(self) -> Arrays:
        return self.joined


def _keeper(store: str | Path | None, identity: Identity | str, count: int) -> AbstractContextManager[Any]:
    if store is None:
        return nullcontext(_InMemory(count))
    # HDF5 is slow to import, and most calls do not need it.
    from ddcjax.runtime.storage.block_store import locked_store

    return locked_store(store, identity, count)


def check_options(
    store: str | Path | None, identity: Identity | str, count: int, executor: Executor | None
) -> None:
    """Raise what `run_blocks` would about its store or executor, before any work is spent on the task."""
    with _keeper(store, identity, count):
        if executor is not None:
            as_executor(executor)


def run_blocks(
    task: Task,
    count: int,
    block: int | Width,
    *,
    label: str = "",
    identity: Identity | str = "",
    store: str | Path | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Arrays:
    """Call `task(start, stop)` on blocks of range(count), and join its arrays along their first axis.

    The task must be picklable by cloudpickle, and a point's result must not depend on the block that it
    is in. `identity` says what else the results depend on: a `store` of another batch is refused.
    If `block` is a function, each worker calls it, and cuts its points into blocks that suit its own device.
    """
    size = block() if callable(block) else block
    if executor is not None and callable(block):
        size = min(size, _SHARED_OUT)
    executor = None if executor is None else as_executor(executor)
    with _keeper(store, identity, count) as results, progress_bar(label, count, progress) as advance:
        results.confirm(task)
        spans = results.unfinished([(at, min(at + size, count)) for at in range(0, max(count, 1), size)])
        advance(count - sum(stop - start for start, stop in spans))
        if executor is None:
            finished = on_devices(task, spans, seats(cores())[: max(len(spans), 1)])
        else:
            finished = on_executor(task, block if callable(block) else lambda: size, spans, executor)
        with closing(finished):
            for (start, stop), arrays in finished:
                results.put(start, {name: np.asarray(array) for name, array in arrays.items()})
                advance(stop - start)
        return results.arrays()
