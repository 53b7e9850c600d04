"""Running a long batch as blocks, in bounded memory, on every core."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ddcjax.runtime.progress import progress_bar

Arrays = dict[str, np.ndarray]
Task = Callable[[int, int], Arrays]

# A block's arrays should stay in a core's own cache, which takes about this many numbers each.
_NUMBERS_PER_ARRAY = 2**16
_MOST_LANES = 256


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lanes_for(largest: int) -> int:
    """How many points to compute at once, given the size of one point's largest array."""
    return min(_MOST_LANES, 1 << max(0, (_NUMBERS_PER_ARRAY // largest).bit_length() - 1))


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

    The task must be picklable by cloudpickle, and depend on its range alone. `identity` is a digest
    of all else that its results depend on.
    """
    results: Arrays = {}
    with progress_bar(label, count, progress) as advance:
        for start, arrays in _on_threads(task, count, block):
            for name, array in arrays.items():
                if name not in results:
                    results[name] = np.empty((count, *array.shape[1:]), array.dtype)
                results[name][start : start + len(array)] = array
            advance(min(block, count - start))
    return results


def _on_threads(task: Task, count: int, block: int) -> Iterator[tuple[int, Arrays]]:
    """XLA gives small arrays one core, and releases the interpreter, so each core gets a block."""
    if count <= block:
        yield 0, task(0, count)
        return
    pool, running = ThreadPoolExecutor(cores()), deque()  # type: ignore[var-annotated]
    try:
        for start in range(0, count, block):
            running.append((start, pool.submit(task, start, min(start + block, count))))
            if len(running) > 4 * cores():
                first, future = running.popleft()
                yield first, future.result()
        yield from ((first, future.result()) for first, future in running)
    finally:
        pool.shutdown(cancel_futures=True)
