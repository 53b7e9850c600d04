"""Traced and compiled programs, kept from one command to the next."""

from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

from ddcjax.errors import InputError
from ddcjax.runtime.compilation.program_cache import keep_programs


def keeping_programs() -> AbstractContextManager[None]:
    """Turn on JAX's persistent cache, and within the block also keep traces in that cache's folder."""
    import jax

    from ddcjax.runtime.compilation.trace_cache import keeping_traces

    _keep_compiled_programs()
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not settings["jax_enable_compilation_cache"] or not folder or "://" in folder:
        return nullcontext()
    return keeping_traces(Path(folder, "traces"))


def _keep_compiled_programs() -> None:
    with suppress(InputError):
        keep_programs()
