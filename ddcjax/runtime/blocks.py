"""Running a long batch as blocks, in bounded memory: here or on an executor, in memory or into a store."""

from concurrent.futures import Executor
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ddcjax.runtime.devices import Arrays, Span, Task, cores, lanes_for, on_devices, seats
from ddcjax.runtime.progress import progress_bar

__all__ = ["Arrays", "Task", "lanes_for", "run_blocks"]


class _InMemory:
    """What a `BlockStore` does, without the file."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.joined: Arrays = {}

    def unfinished(self, spans: list[Span]) -> list[Span]:
        return spans

    def put(self, start: int, arrays: Arrays) -> None:
        for name, array in arrays.items():
            if name not in self.joined:
                self.joined[name] = np.empty((self.count, *array.shape[1:]), array.dtype)
            self.joined[name][start : start + len(array)] = array

    def arrays(self) -> Arrays:
        return self.joined


def run_blocks(
    task: Task,
    count: int,
    block: int,
    *,
    label: str = "",
    identity: str = "",
    store: str | Path | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Arrays:
    """Call `task(start, stop)` on blocks of range(count), and join its arrays along their first axis.

    The task must be picklable by cloudpickle, and a point's result must not depend on the block that it
    is in. `identity` is a digest of all else that the results depend on: a `store` with another is refused.
    """
    # Both modules are slow to import, and most calls need neither.
    if executor is not None:
        from ddcjax.runtime.executors import as_executor, on_executor

        executor = as_executor(executor)
    keeper: Any = nullcontext(_InMemory(count))
    if store is not None:
        from ddcjax.runtime.block_store import locked_store

        keeper = locked_store(store, identity, count)
    with keeper as results, progress_bar(label, count, progress) as advance:
        spans = results.unfinished([(at, min(at + block, count)) for at in range(0, max(count, 1), block)])
        advance(count - sum(stop - start for start, stop in spans))
        if executor is None:
            finished = on_devices(task, spans, seats(cores())[: max(len(spans), 1)])
        else:
            finished = on_executor(task, spans, executor)
        with closing(finished):
            for (start, stop), arrays in finished:
                results.put(start, {name: np.asarray(array) for name, array in arrays.items()})
                advance(stop - start)
        return results.arrays()
