"""Writing a file so that a failure leaves the earlier one whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ddcjax.errors import InputError


def as_path(path: Any, what: str = "path") -> Path:
    """The file that `path` names, past any links."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{what} must be the name of a file, such as 'run.h5', not {path!r:.60}.")
    return Path(os.path.realpath(Path(path).expanduser()))


def as_store_path(path: Any) -> Path:
    path = as_path(path, "store")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"store must be a file in a folder that exists, such as 'run.h5'; got {path}.")
    return path


def why_unwritable(path: Path, error: OSError) -> str:
    return f"Cannot write {path}: {os.strerror(error.errno) if error.errno else error}."


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block ends without an error."""
    path = as_path(path)
    scratch = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, scratch)
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(f"{why_unwritable(path, error)} Any earlier file there is unchanged.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()
