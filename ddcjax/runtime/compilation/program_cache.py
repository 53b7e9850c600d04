"""Compiled programs, kept from one process to the next by JAX's own cache."""

import os
from pathlib import Path

import platformdirs

from ddcjax.errors import InputError

_MOST_BYTES = 2**30


def keep_programs(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep this process's compiled programs on disk, and reuse those of earlier ones. Call it once, at any time.

    A program is found by the whole of what it computes, so an edited model never gets an old one. Whatever
    is set in JAX's own environment variables stands, unless `folder` is given.

    Args:
        folder: Where to keep them, up to 1 GiB. The default is JAX's folder if one is set, and otherwise the
            command line's. What it holds is run, so do not use one that others can write to.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    settings: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0.0}
    if folder is not None or not jax.config.values["jax_compilation_cache_dir"]:
        folder = platformdirs.user_cache_path("ddcjax") / "compiled" if folder is None else folder
        jax.config.update("jax_compilation_cache_dir", _writable(folder))
        settings["jax_compilation_cache_max_size"] = _MOST_BYTES
    for name, value in settings.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)
    # JAX reads these settings only at its first compilation.
    compilation_cache.reset_cache()


def _writable(folder: str | os.PathLike[str]) -> str:
    try:
        path = Path(folder).expanduser().resolve()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError("it is read-only")
    except (OSError, TypeError) as error:
        raise InputError(
            f"Programs cannot be kept in {folder} ({error}). Name a folder of your own."
        ) from None
    return str(path)
