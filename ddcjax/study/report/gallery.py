"""The figures of a study's results, which a second process can render while later analyses run."""

import pickle
import subprocess
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from ddcjax.errors import InputError
from ddcjax.runtime.display.labels import Labels
from ddcjax.runtime.parallel.cores import cores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Images = dict[str, bytes]


def _figures(name: str, result: Any) -> Iterator[tuple[str, "Figure"]]:
    """A result's figures, by the stem of their files. That of the targets shows the estimates too."""
    if name != "estimates":
        # A sweep over three parameters, for one, has no figure.
        with suppress(InputError, NotImplementedError):
            yield name, result.plot()
    if result.kind == "distribution_bounds_grid" and result.threshold is not None:
        with suppress(InputError):
            yield f"{name}-frontier", result.plot_frontier(result.threshold)
    if result.kind == "distribution_bounds":
        proofs = [proof for side in result.certificates.values() for proof in side if proof is not None]
        if proofs:
            # Choices depend on the shocks through their differences.
            figure = result.plot_least_favourable([-1, 1] + [0] * (proofs[0].draws.shape[1] - 2))
            for axes in figure.axes:
                axes.set_xlabel("second action's shock minus the first's")
            yield f"{name}-shocks", figure


class Renderer:
    """Renders the figures. Any `child` is sent each at once; whatever goes wrong there is done again here."""

    def __init__(self, child: Any = None) -> None:
        self.figures: dict[str, dict[str, Figure]] = {}
        self.child, self.sender, self.sent = child, ThreadPoolExecutor(1), dict[str, Future[Images]]()

    def add(self, name: str, result: Any, subject: str | None, labels: Mapping[str, str]) -> None:
        """Plot a result, unless that has been done. `subject` is its one target, if it has one."""
        if name in self.figures:
            return
        from ddcjax.study.report.rendering import styled

        with styled():
            self.figures[name] = dict(_figures(name, result))
        for stem, figure in self.figures[name].items():
            for axes in figure.axes:
                if subject and axes.get_ylabel() == "target":
                    axes.set_ylabel(subject)
                for text in axes.title, axes.xaxis.label, axes.yaxis.label:
                    text.set_text(Labels(labels).within(text.get_text()))
            if self.child is not None:
                with suppress(pickle.PicklingError, AttributeError, TypeError):
                    self.sent[stem] = self.sender.submit(self._ask, pickle.dumps(figure))

    def images(self, name: str) -> dict[str, Images]:
        """Each figure of a result in each format."""
        return {stem: self._finish(stem, figure) for stem, figure in self.figures[name].items()}

    def _ask(self, request: bytes) -> Images:
        self.child.stdin.write(request)
        self.child.stdin.flush()
        return pickle.load(self.child.stdout)

    def _finish(self, stem: str, figure: "Figure") -> Images:
        from ddcjax.study.report.rendering import render

        # This process has nothing else to do by now, so it takes any figure that the child has not begun.
        if stem in self.sent and not self.sent[stem].cancel() and self.sent[stem].exception() is None:
            return self.sent[stem].result()
        return render(figure)


@contextmanager
def in_background() -> Iterator[Renderer]:
    """A gallery that uses a second core, if there is one."""
    if cores() == 1:
        yield Renderer()
        return
    # -P keeps the user's folder off the child's import path.
    command, pipe = [sys.executable, "-P", "-m", "ddcjax.study.report.rendering"], subprocess.PIPE
    child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    gallery = Renderer(child)
    try:
        yield gallery
    finally:
        child.kill()
        gallery.sender.shutdown(cancel_futures=True)
        with suppress(OSError):
            child.communicate()
