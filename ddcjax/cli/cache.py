"""Traced and compiled programs, kept from one command to the next."""

import os
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**30


def keeping_programs() -> AbstractContextManager[None]:
    """Turn on JAX's persistent cache, and within the block also keep traces in that cache's folder."""
    import jax

    from ddcjax.runtime.trace_cache import keeping_traces

    _keep_compiled_programs()
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not settings["jax_enable_compilation_cache"] or not folder or "://" in folder:
        return nullcontext()
    return keeping_traces(Path(folder, "traces"))


def _keep_compiled_programs() -> None:
    """Whatever the user has set in JAX's own variables stands."""
    import jax

    settings: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0.0}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("ddcjax") / "compiled"
        try:
            # What is kept there is run, so nobody else may write to it.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
        settings |= {"jax_compilation_cache_dir": str(folder), "jax_compilation_cache_max_size": _MOST_BYTES}
    for name, value in settings.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)
