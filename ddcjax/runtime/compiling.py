"""Compiling with the effort that a program deserves."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

from ddcjax._collector import collector_paused
from ddcjax.runtime.lapack import with_small_batches
from ddcjax.runtime.trace_cache import TraceCache, active_trace_cache
from ddcjax_kernels.arrays import is_traced

# Below this many numbers in its largest array, a program that runs a few times spends far longer in
# the optimiser than it could ever save.
SMALL = 4096

_SHARED = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
_OPTIONS: dict[str, dict[str, Any]] = {
    "quick": _SHARED | {"xla_backend_optimization_level": 0},
    # That pass would remove the barriers by which a kernel says what to store, before loops are fused.
    "thorough": _SHARED
    | {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cse_barrier_expander"},
}


@cache
def _supported(effort: str) -> dict[str, Any] | None:
    """The options that this version of XLA knows. They concern the CPU alone."""

    def accepts(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
        except (RuntimeError, ValueError):
            return False
        return True

    if jax.default_backend() != "cpu":
        return None
    options = _OPTIONS[effort]
    return (
        options
        if accepts(options)
        else {name: value for name, value in options.items() if accepts({name: value})}
    )


def compiled(*static: int, batch: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit` for a function whose first argument is `Stamped`, with these static positions.

    A small program compiles quickly unless it is the body of a `batch`. `.plain` is the ordinary
    `jax.jit`, which is what runs inside a user's own transformation.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @cache
        def variant(effort: str, traces: TraceCache | None) -> Any:
            safe = with_small_batches(function, static) if jax.default_backend() == "cpu" else function
            safe = safe if traces is None else traces.around(function, safe, static)
            return jax.jit(safe, static_argnums=static, compiler_options=_supported(effort))

        plain = jax.jit(function, static_argnums=static)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            if batch:
                return variant("thorough", active_trace_cache())(*arguments)
            if not (is_traced(arguments) or _is_staging()):
                effort = "quick" if arguments[0].largest <= SMALL else "thorough"
                with collector_paused():
                    return variant(effort, active_trace_cache())(*arguments)
            return plain(*arguments)

        call.plain, call.lower = plain, plain.lower  # type: ignore[attr-defined]
        return call

    return decorate


def _is_staging() -> bool:
    """Whether a surrounding `jit` is recording operations, even those on concrete arrays."""
    return is_traced(jax.device_put(np.float32(0)))
