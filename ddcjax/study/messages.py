"""The warnings of a run, kept for its report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ddcjax.errors import ConvergenceWarning, DataWarning, ValidityWarning


@contextmanager
def collecting(messages: list[str]) -> Iterator[None]:
    """Add the text of our own warnings to `messages`, once each. Other warnings are shown as usual."""
    ours, show = (ConvergenceWarning, DataWarning, ValidityWarning), warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *place: object) -> None:
        if not issubclass(category, ours):
            show(message, category, *place)  # type: ignore[arg-type]
        elif str(message) not in messages:
            messages.append(str(message))

    with warnings.catch_warnings():
        for category in ours:
            warnings.simplefilter("always", category)
        warnings.showwarning = record  # type: ignore[assignment]
        yield
