"""Progress on standard error: a bar for a batch, and a line for work whose length is not known."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# Work that ends within the first of these seconds shows no line by default. The second is between updates.
_QUICK, _REFRESH = 2.0, 0.5

_display = threading.Lock()
_detail = ""


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def _display_if(wanted: bool) -> Iterator[bool]:
    """Whether this caller gets the display. Work inside or beside other work would overwrite its progress."""
    with ExitStack() as stack:
        if taken := wanted and _display.acquire(blocking=False):
            stack.callback(_display.release)
        yield taken


@contextmanager
def progress_bar(label: str, total: int, show: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. By default it shows only on a terminal or in a notebook."""
    with _display_if(bool(label) and _is_watched() if show is None else show) as shown:
        if not shown:
            yield lambda done: None
            return
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(escape(label), total=total)
            yield lambda done: bar.advance(task, done)


def set_detail(text: str) -> None:
    """Say this on the line that is showing, from its next update."""
    global _detail
    _detail = text


@contextmanager
def progress_line(label: str, show: bool | None = None) -> Iterator[bool]:
    """Show the time taken and the latest detail, and erase them at the end. Yield whether the line is in use."""
    ended, start = threading.Event(), time.monotonic()

    def update() -> None:
        width = 0
        if not show and ended.wait(_QUICK):
            return
        while not width or not ended.wait(_REFRESH):
            text = f"{label}: {time.monotonic() - start:.0f} s{_detail}".ljust(width)
            width = len(text)
            print(f"\r{text}", end="", file=sys.stderr, flush=True)
        print(f"\r{' ' * width}\r", end="", file=sys.stderr, flush=True)

    with _display_if(_is_watched() if show is None else show) as shown, ExitStack() as stack:
        if shown:
            set_detail("")
            (thread := threading.Thread(target=update, daemon=True)).start()
            stack.callback(thread.join)
            stack.callback(ended.set)
        yield shown
