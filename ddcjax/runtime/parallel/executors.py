"""Running blocks on any `concurrent.futures` executor, whose workers can be neither counted nor addressed.

A request names its task by a key. A worker that does not know the key says so, and the request goes out
again with the task attached. So a worker that joins late, or replaces a dead one, needs no special care.
"""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from ddcjax.errors import InputError
from ddcjax.runtime.parallel import shipping
from ddcjax.runtime.parallel.cores import cores
from ddcjax.runtime.parallel.devices import (
    Arrays,
    Finished,
    Span,
    Task,
    Width,
    failures_last,
    on_devices,
    seats,
)

# A request carries about this much work: enough to hide a scheduler's overhead, and little to lose.
_SECONDS_PER_REQUEST = 0.5
# One request running and one waiting for each known thread, and one more to find threads not yet known.
_REQUESTS_PER_THREAD = 3
_TASKS_KEPT = 4

_PROCESS = uuid.uuid4().hex
_own: dict[str, tuple[Task, Width]] = {}
_received: dict[str, tuple[Task, Width]] = {}
_receiving = threading.Lock()


@dataclass(frozen=True)
class Request:
    key: str
    # Dask would answer a request that equals an earlier one from its memory.
    serial: int
    spans: list[Span]
    packed: tuple[str, bytes] | None

    def __dask_tokenize__(self) -> tuple[str, int]:
        """Without this, Dask names a request by hashing the whole task as text."""
        return self.key, self.serial


class Reply(NamedTuple):
    """`results` is None if the worker does not have the task. It `wants` this many points to fill its devices."""

    process: str
    thread: int
    results: list[tuple[Span, Arrays]] | None
    seconds: float
    wants: int


def as_executor(given: Any) -> Executor:
    executor = given.get_executor() if hasattr(given, "get_executor") else given
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask Client, such as "
            f"ProcessPoolExecutor(4); got {given!r:.60}."
        )
    return executor


@contextmanager
def connected(address: str, timeout: float = 10) -> Iterator[Executor]:
    """An executor on the Dask scheduler at `address`, such as "tcp://head-node:8786"."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'ddcjax[cluster]'") from error
    # Given no address, Dask would start a cluster of its own.
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"The scheduler's address must look like tcp://HOST:PORT, not {address!r}.")
    try:
        client = Client(address.strip(), timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check that it runs, and give the address that "
            "it printed, such as tcp://HOST:8786."
        ) from error
    with client:
        yield as_executor(client)


def on_executor(task: Task, width: Width, spans: list[Span], executor: Executor) -> Finished:
    """Run the spans on the executor's workers, and yield the results as they end."""
    key, serials, waiting = uuid.uuid4().hex, count(), deque(spans)
    packed = cache(lambda: shipping.pack((task, width)))
    running: dict[Future[Reply], Request] = {}
    threads: set[tuple[str, int]] = set()
    sent_at: dict[str, int] = {}
    blocks_per_request, fewest, longest = 1, 1, max((stop - start for start, stop in spans), default=1)

    def submit(spans: list[Span], attach: bool = False) -> int:
        request = Request(key, next(serials), spans, packed() if attach else None)
        with warnings.catch_warnings() if attach else nullcontext():
            if attach:
                # Dask warns of large arguments, but this one goes to each worker only once.
                warnings.filterwarnings("ignore", "Sending large graph")
            running[executor.submit(run_request, request)] = request
        return request.serial

    _own[key] = task, width
    try:
        while waiting or running:
            window = max(2 * cores(), _REQUESTS_PER_THREAD * len(threads))
            while waiting and len(running) < window:
                # Requests shrink towards the end, so that the workers end together, but still fill the widest device.
                size = fewest * max(1, min(blocks_per_request, len(waiting) // window) // fewest)
                submit([waiting.popleft() for _ in range(min(size, len(waiting)))])
            for future in failures_last(wait(running, return_when=FIRST_COMPLETED).done):
                request, reply = running.pop(future), future.result()
                threads.add((reply.process, reply.thread))
                if reply.results is not None:
                    fitting = int(len(request.spans) * _SECONDS_PER_REQUEST / (reply.seconds + 1e-6))
                    blocks_per_request = min(fitting, 4 * len(request.spans))
                    fewest = max(fewest, reply.wants // max(longest, 1))
                    yield from reply.results
                elif request.serial > sent_at.get(reply.process, -1):
                    # Either no copy was sent for this worker, or another worker took it.
                    sent_at[reply.process] = submit(request.spans, attach=True)
                else:
                    submit(request.spans)
    finally:
        del _own[key]
        for future in running:
            future.cancel()


def run_request(request: Request) -> Reply:
    """What a worker does."""
    if multiprocessing.parent_process() is not None and multiprocessing.get_start_method(True) != "spawn":
        return _in_fresh_interpreter(request)
    with _receiving:
        if request.packed is not None and request.key not in _received:
            _received[request.key] = shipping.unpack(request.packed)
            if len(_received) > _TASKS_KEPT:
                del _received[next(iter(_received))]
        known = _own.get(request.key, _received.get(request.key))
    start = time.perf_counter()
    results, wants = None, 0
    if known is not None:
        task, block, places = known[0], known[1](), seats(1)
        finished, wants = on_devices(task, _recut(request.spans, block), places), block * len(places)
        # Unpickling a JAX array would use JAX in a forked process that passes the reply on.
        results = [
            (span, {name: np.asarray(each) for name, each in found.items()}) for span, found in finished
        ]
    return Reply(_PROCESS, threading.get_ident(), results, time.perf_counter() - start, wants)


def _recut(spans: list[Span], block: int) -> list[Span]:
    """The same points, with adjacent ones in blocks of this size."""
    runs = spans[:1]
    for start, stop in spans[1:]:
        runs.append((runs.pop()[0] if runs[-1][1] == start else start, stop))
    return [(at, min(at + block, stop)) for start, stop in runs for at in range(start, max(stop, 1), block)]


def _in_fresh_interpreter(request: Request) -> Reply:
    """JAX hangs in a fork of a process that has used it. A fork server has, if the script that it imports does."""
    child = _interpreter(os.getpid(), threading.get_ident())
    try:
        pickle.dump(request, child.stdin)
        child.stdin.flush()
        answer = pickle.load(child.stdout)
    except (EOFError, BrokenPipeError):
        _interpreter.cache_clear()
        raise RuntimeError(f"A worker ended unexpectedly, with exit code {child.wait()}.") from None
    if isinstance(answer, Exception):
        raise answer
    return answer


@cache
def _interpreter(process: int, thread: int) -> Any:
    # The replies keep the pipe, and whatever the user's code prints goes to standard error.
    code = f"import os, sys; replies = os.dup(1); os.dup2(2, 1); sys.path[:] = {list(map(str, sys.path))!r}\n"
    code += f"from {__name__} import serve; serve(replies)"
    return subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def serve(descriptor: int) -> None:
    """Answer the requests on standard input, until the worker that sends them has gone."""
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt), open(descriptor, "wb") as replies:
        while True:
            request = pickle.load(sys.stdin.buffer)
            try:
                answer: Reply | Exception = run_request(request)
            except Exception as error:
                answer = error
            cloudpickle.dump(answer, replies)
            replies.flush()
