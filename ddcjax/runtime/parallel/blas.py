"""Holding BLAS to one thread while JAX computes.

Its idle threads spin, and starve XLA's. The setting belongs to the whole process, so the first caller to
arrive changes it and the last to leave restores it.
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from ddcjax.runtime.parallel.cores import cores

# A lone factorisation of a matrix with this many entries repays the threads, on more than this many cores.
_LARGE, _FEW_CORES = 2**22, 4

_changing = threading.Lock()
_holders = 0
_given: list[int] = []


@cache
def _libraries() -> list[Any]:
    """NumPy's BLAS and SciPy's, which is also JAX's, where they keep a pool of threads of their own."""
    import scipy
    from threadpoolctl import ThreadpoolController

    # JAX would load SciPy's only in the middle of a call, and importing scipy.linalg takes far longer than this.
    spec = PathFinder.find_spec("cython_lapack", [str(Path(scipy.__file__).with_name("linalg"))])
    if spec is not None:
        with suppress(OSError):
            ctypes.CDLL(spec.origin)
    return ThreadpoolController().select(threading_layer="pthreads").lib_controllers


def _set(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        if library.num_threads != count:
            library.set_num_threads(count)
            # Newer releases would ignore every other thread from here on.
            getattr(library, "clear_controlling_thread", lambda: None)()


@contextmanager
def one_blas_thread(largest: int = 0) -> Iterator[None]:
    """Wait for JAX's results inside the block. Work that runs alone gives the size of its `largest` array."""
    global _holders, _given
    if largest >= _LARGE and cores() > _FEW_CORES:
        yield
        return
    with _changing:
        if not _holders:
            _given = [library.num_threads for library in _libraries()]
            _set([1] * len(_given))
        _holders += 1
    try:
        yield
    finally:
        with _changing:
            _holders -= 1
            if not _holders:
                _set(_given)
