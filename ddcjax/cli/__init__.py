"""The command line: parse, call, print. Nothing here imports JAX until a command needs it."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence

import typer

from ddcjax.cli.commands import app, say
from ddcjax.errors import ConvergenceError, InputError

NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. A failure that the user can mend prints one line."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = sys.argv[1:] if arguments is None else arguments
    # Importing and tracing make millions of lasting objects, and searching them for garbage takes
    # seconds, during the run and again at exit.
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *thresholds[1:])
    atexit.register(gc.freeze)
    try:
        return app(list(arguments) or ["--help"], prog_name="ddcjax", standalone_mode=False) or 0
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except ConvergenceError as error:
        return _fail(str(error), NOT_CONVERGED)
    except MemoryError:
        return _fail("Out of memory. Use fewer states or grid points, or sparse transitions.", BAD_INPUT)
    except typer.Abort:
        return INTERRUPTED
    except Exception as error:
        # Typer keeps the class of its usage errors in different places in different versions.
        if not hasattr(error, "format_message"):
            raise
        return _fail(
            f"{error.format_message().rstrip('.')}. See ddcjax --help.".replace("?.", "?"), BAD_INPUT
        )
    finally:
        gc.set_threshold(*thresholds)


def _fail(message: str, code: int) -> int:
    say(f"error: {' '.join(message.splitlines())}", error=True)
    return code
