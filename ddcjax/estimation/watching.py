"""Showing the progress of one fit.

A search is one compiled loop. A large problem's steps take long enough to be worth seeing, so it gets a
program of its own that reports them. Every other program, and so every batch, has no call to the host.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from jaxtyping import Array

from ddcjax.runtime.compilation.compiling import compiled, is_staging
from ddcjax.runtime.display.progress import progress_line, set_detail
from ddcjax.runtime.parallel.blas import one_blas_thread
from ddcjax.runtime.tracing import Stamped
from ddcjax_kernels.arrays import is_traced

# With fewer numbers in its largest array, a fit spends its time compiling, which a second program would repeat.
_LARGE = 2**19

_reporting = ContextVar("reporting", default=False)


def report_step(step: Array, criterion: Array) -> None:
    """A search calls this at each step."""
    if _reporting.get():
        jax.debug.callback(_show_step, step, criterion)


def _show_step(step: Any, criterion: Any) -> None:
    set_detail(f", step {int(step)}, criterion {float(criterion):.10g}")


@compiled(3)
def _reporting_search(problem: Stamped[Any], start: Any, settings: Any, layout: Any) -> Any:
    token = _reporting.set(True)
    try:
        return problem.open().search(layout, start, settings)
    finally:
        _reporting.reset(token)


@contextmanager
def watching(
    search: Callable[..., Any], problem: Stamped[Any], start: Any, progress: bool | None
) -> Iterator[Callable[..., Any]]:
    """Yield the program to search with inside the block: `search`, or the same with reports."""
    if is_traced((problem, start)) or is_staging():
        yield search
        return
    with one_blas_thread(problem.largest), progress_line("Estimating", progress) as shown:
        chosen = _reporting_search if shown and (progress or problem.largest >= _LARGE) else search
        # An accelerator would return at once, and leave the waiting until the line has gone.
        yield lambda *arguments: jax.block_until_ready(chosen(*arguments))
