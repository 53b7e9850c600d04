"""The devices of this process, how wide a block each can take, and running blocks on all of them."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from itertools import islice
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ddcjax.runtime.cores import cores

if TYPE_CHECKING:
    import pandas as pd

Arrays = dict[str, np.ndarray]
Task = Callable[[int, int], Arrays]
Span = tuple[int, int]
Finished = Generator[tuple[Span, Arrays], None, None]

# On a CPU a block's arrays should stay in a core's own cache, which takes about this many numbers each.
_NUMBERS_PER_ARRAY = 2**16
_MOST_CPU_LANES = 256
# An accelerator wants the widest block that fits. Past this width, padding a last block costs too much.
_MOST_ACCELERATOR_LANES = 4096
# A point needs room for about this many copies of its largest array: tangents, factors and loop states.
_LIVE_ARRAYS = 128
# While an accelerator computes one block, the host prepares the next.
_BLOCKS_PER_ACCELERATOR = 2
# For an accelerator that does not report its memory.
_ASSUMED_BYTES = 4e9


def devices() -> list[Any]:
    """All local devices, or just the one that `jax.default_device` names."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def _memory(device: Any) -> float:
    """The bytes that JAX may use on a device, or NaN if it does not say."""
    return (device.memory_stats() or {}).get("bytes_limit", np.nan)


def lanes_for(largest: int) -> int:
    """How many points to compute at once, given the size of one point's largest array."""
    used = devices()
    if used[0].platform == "cpu":
        numbers, most = _NUMBERS_PER_ARRAY, _MOST_CPU_LANES
    else:
        memory = np.nan_to_num([_memory(device) for device in used], nan=_ASSUMED_BYTES).min()
        numbers, most = int(memory / (8 * _LIVE_ARRAYS * _BLOCKS_PER_ACCELERATOR)), _MOST_ACCELERATOR_LANES
    return min(most, 1 << max(0, (numbers // largest).bit_length() - 1))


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


def on_devices(task: Task, spans: Iterable[Span], places: list[Any]) -> Finished:
    """Run each span on a free one of `places`, from `seats`, and yield the results as they end."""
    if len(places) == 1:
        yield from ((span, task(*span)) for span in spans)
        return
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
