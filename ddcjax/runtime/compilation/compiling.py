"""Compiling with the effort that a program deserves."""

import threading
from collections.abc import Callable
from functools import cache, lru_cache, wraps
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ddcjax._collector import collector_paused
from ddcjax.runtime.compilation.lapack import with_small_batches
from ddcjax.runtime.compilation.trace_cache import TraceCache, active_trace_cache
from ddcjax.runtime.parallel.blas import one_blas_thread
from ddcjax.runtime.parallel.devices import platform
from ddcjax_kernels.arrays import is_traced

# Below this many numbers in its largest array, a program that runs a few times spends far longer in
# the optimiser than it could ever save.
SMALL = 4096
# A program takes some hundreds of memory maps, and Linux ends a process at 65,530. The least recently used go.
MOST_PROGRAMS = 80
_keeping = threading.RLock()

_SHARED = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
_OPTIONS: dict[str, dict[str, Any]] = {
    "quick": _SHARED | {"xla_backend_optimization_level": 0},
    # That pass would remove the barriers by which a kernel says what to store, before loops are fused.
    "thorough": _SHARED
    | {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cse_barrier_expander"},
}
# That library multiplies large matrices nearly three times as fast as XLA's default, and small ones slower.
# The loops around such products gain nothing from the longest optimisation, or from a second thread.
_OPTIONS["products"] = _OPTIONS["thorough"] | {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}


@cache
def _supported(effort: str) -> dict[str, Any]:
    """The options that this version of XLA knows. They concern the CPU alone."""

    def accepts(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
        except (RuntimeError, ValueError):
            return False
        return True

    options = _OPTIONS[effort]
    return (
        options
        if accepts(options)
        else {name: value for name, value in options.items() if accepts({name: value})}
    )


@lru_cache(MOST_PROGRAMS)
def _program(
    function: Callable[..., Any],
    static: tuple[int, ...],
    effort: str | None,
    device: str,
    traces: TraceCache | None,
    signature: Any,
) -> Any:
    """A `jax.jit` for one signature alone. JAX frees what it compiled when the function that it wraps is gone."""
    safe = with_small_batches(wraps(function)(lambda *arguments: function(*arguments)), static)
    safe = safe if traces is None else traces.around(function, safe, static)
    options = _supported(effort) if effort and device == "cpu" else None
    return jax.jit(safe, static_argnums=static, compiler_options=options)


def compiled(
    *static: int, batch: bool = False, products: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit` for a function whose first argument is `Stamped`, with these static positions.

    A small program compiles quickly unless it is the body of a `batch`. Say `products` if such a batch's time
    goes to large matrix products. `.plain` is the ordinary `jax.jit`, which is what runs inside a user's own
    transformation.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        def run(effort: str | None, arguments: tuple[Any, ...]) -> Any:
            leaves, tree = jax.tree.flatten([each for i, each in enumerate(arguments) if i not in static])
            signature = (
                tree,
                *(arguments[i] for i in static),
                *(getattr(each, "shape", ()) for each in leaves),
            )
            traces = active_trace_cache() if effort else None
            # Threads that asked at the same moment would each compile their own.
            with _keeping:
                program = _program(function, static, effort, platform(), traces, signature)
            if effort is None or platform() != "cpu":
                return program(*arguments)
            with one_blas_thread(0 if batch else arguments[0].largest):
                return jax.block_until_ready(program(*arguments))

        def plain(*arguments: Any) -> Any:
            return run(None, arguments)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            if batch:
                return run("products" if products else "thorough", arguments)
            if is_traced(arguments) or is_staging():
                return plain(*arguments)
            with collector_paused():
                return run("quick" if arguments[0].largest <= SMALL else "thorough", arguments)

        call.plain = plain  # type: ignore[attr-defined]
        return call

    return decorate


@cache
def _filtered(function: Callable[..., Any], is_thorough: bool) -> Any:
    options: Any = {"compiler_options": _supported("thorough")} if is_thorough else {}
    return eqx.filter_jit(function, **options)


def run_filtered(function: Callable[..., Any], *arguments: Any, thorough: bool) -> Any:
    """Call `function` under `filter_jit`. A `thorough` program keeps its barriers, unless it is inside another."""
    thorough = thorough and platform() == "cpu" and not (is_traced(arguments) or is_staging())
    return _filtered(function, thorough)(*arguments)


def is_staging() -> bool:
    """Whether a surrounding `jit` is recording operations, even those on concrete arrays."""
    return is_traced(jax.device_put(np.float32(0)))
