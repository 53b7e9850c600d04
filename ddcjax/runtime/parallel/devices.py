"""The devices of this process, how wide a block each can take, and running blocks on all of them."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from functools import cache
from itertools import islice
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ddcjax.runtime.parallel.blas import one_blas_thread
from ddcjax.runtime.parallel.cores import cores
from ddcjax_kernels.xla.platforms import platform as platform

if TYPE_CHECKING:
    import pandas as pd

Arrays = dict[str, np.ndarray]
Task = Callable[[int, int], Arrays]
# The points in a block, on the device that is in use where it is called.
Width = Callable[[], int]
Span = tuple[int, int]
Finished = Generator[tuple[Span, Arrays], None, None]

# On a CPU a block's arrays should stay in a core's own cache, which takes about this many numbers each.
_NUMBERS_PER_ARRAY = 2**16
_MOST_CPU_LANES = 256
# An accelerator wants the widest block that fits. At this width, the smallest arrays fill every core.
_MOST_ACCELERATOR_LANES = 2**16
# A job that would fill at most a few blocks this many times narrower takes those.
_NARROWING, _MOST_NARROW_BLOCKS = 16, 4
# A point needs room for about this many copies of its largest array: tangents, factors and loop states.
_LIVE_ARRAYS = 128
# While an accelerator computes one block, the host prepares the next.
_BLOCKS_PER_ACCELERATOR = 2
# For an accelerator that does not report its memory.
_ASSUMED_BYTES = 4e9
_LARGEST_KEPT_BYTES = 2**25 - 2**16


def devices() -> list[Any]:
    """All local devices, or just the one that `jax.default_device` names."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def _memory(device: Any) -> float:
    """The bytes that JAX may use on a device, or NaN if it does not say."""
    return (device.memory_stats() or {}).get("bytes_limit", np.nan)


def room() -> tuple[int, int]:
    """The numbers in a block's largest array, and its most points, that suit the devices in use."""
    used = devices()
    if used[0].platform == "cpu":
        return _NUMBERS_PER_ARRAY, _MOST_CPU_LANES
    memory = np.nan_to_num([_memory(device) for device in used], nan=_ASSUMED_BYTES).min()
    return int(memory / (8 * _LIVE_ARRAYS * _BLOCKS_PER_ACCELERATOR)), _MOST_ACCELERATOR_LANES


def lanes_for(largest: int) -> int:
    """How many points to compute at once, given the size of one point's largest array."""
    numbers, most = room()
    return min(most, power_of_two(numbers // largest))


def power_of_two(most: int) -> int:
    """The largest one that is at most this, or 1."""
    return 1 << max(0, most.bit_length() - 1)


def narrowed(lanes: int, count: int) -> int:
    """The lanes to use for `count` points. Each width is compiled, so an accelerator has few, far apart."""
    while lanes > _MOST_CPU_LANES and count * _NARROWING <= _MOST_NARROW_BLOCKS * lanes:
        lanes //= _NARROWING
    return lanes


def seats(threads: int) -> list[Any]:
    """One device for each block that runs at once. XLA gives a block one core, so CPUs share `threads`."""
    used = devices()
    count = max(threads, len(used)) if used[0].platform == "cpu" else _BLOCKS_PER_ACCELERATOR * len(used)
    return [used[index % len(used)] for index in range(count)]


def describe_devices() -> "pd.DataFrame":
    """One row for each device that a batch will use."""
    import pandas as pd

    used, taken = devices(), seats(cores())
    columns = {
        "kind": [device.device_kind for device in used],
        "memory (GB)": [_memory(device) / 1e9 for device in used],
        "blocks at once": [taken.count(device) for device in used],
        "most points per block": lanes_for(1),
    }
    return pd.DataFrame(columns, pd.Index([f"{each.platform}:{each.id}" for each in used], name="device"))


@cache
def keep_scratch_memory() -> None:
    """Once glibc has freed this much in one piece, it keeps XLA's scratch memory between calls.

    Faulting that in anew would take a quarter of a block's time.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)


def on_devices(task: Task, spans: Iterable[Span], places: list[Any]) -> Finished:
    """Run each span on a free one of `places`, from `seats`, and yield the results as they end."""
    with one_blas_thread():
        if len(places) == 1:
            yield from ((span, task(*span)) for span in spans)
        else:
            yield from _on_threads(task, spans, places)


def _on_threads(task: Task, spans: Iterable[Span], places: list[Any]) -> Finished:
    free: SimpleQueue[Any] = SimpleQueue()
    for device in places:
        free.put(device)
    # Naming a device changes JAX's cache key, so the usual one is left unnamed to share compiled programs.
    usual = places[0] if jax.config.jax_default_device is None else None  # type: ignore[attr-defined]

    def run(span: Span) -> tuple[Span, Arrays]:
        device = free.get()
        try:
            with nullcontext() if device == usual else jax.default_device(device):
                return span, task(*span)
        finally:
            free.put(device)

    pool, waiting = ThreadPoolExecutor(len(places)), iter(spans)
    running: set[Future[tuple[Span, Arrays]]] = set()
    try:
        while running := running | {
            pool.submit(run, span) for span in islice(waiting, 2 * len(places) - len(running))
        }:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in failures_last(done))
    finally:
        pool.shutdown(cancel_futures=True)


def failures_last(futures: Iterable[Future[Any]]) -> list[Future[Any]]:
    """Ended futures, ordered so that one failure does not discard the work of the others."""
    return sorted(futures, key=lambda future: future.cancelled() or future.exception() is not None)
