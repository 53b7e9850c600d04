"""The errors and warnings that ddcjax raises."""

import difflib
import warnings
from collections.abc import Iterable
from inspect import currentframe
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """One estimate or solution failed. `result` holds the last iterate, where there is one."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class ConvergenceWarning(RuntimeWarning):
    """Some points of a batch failed. They are flagged and hold NaN."""


class DataWarning(UserWarning):
    """A stated rule was applied to the data: rows dropped on request, or states never visited."""


class ValidityWarning(UserWarning):
    """A number was computed, but a condition for trusting it fails."""


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest valid name, or lists the valid ones."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    return f"The choices are {listed}." if names else "There is nothing to choose from."


def require_known(name: object, known: Iterable[object], what: str) -> None:
    """Raise unless `name` is one of `known`. `what` names the kind of thing, such as "parameter"."""
    known = list(known)
    if name not in known:
        raise InputError(f"Unknown {what} {name!r}. {suggestion(name, known)}")


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package, so that each of the user's calls warns anew."""
    package, frame, level = str(Path(__file__).parent), currentframe(), 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__", "").startswith("equinox")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
