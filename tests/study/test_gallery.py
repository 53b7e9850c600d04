"""Figures rendered by a second process are the same bytes, and do not depend on that process."""

import pytest

from ddcjax.runtime.display.figures import panels
from ddcjax.study.report import gallery


class Line:
    kind = "line"

    def __init__(self, ticks="{x:g}"):
        self.ticks = ticks

    def plot(self):
        with panels() as (figure, (axes,)):
            axes.plot([0, 1], [2, 3], color="C1")
            axes.set(ylabel="target")
            axes.xaxis.set_major_formatter(self.ticks)
        return figure


def drawn(place, result):
    place.add("line", result, "welfare", {})
    return place.images("line")["line"]


@pytest.fixture(scope="module")
def expected():
    images = drawn(gallery.Renderer(), Line())
    assert b">welfare<" in images["svg"] and images["pdf"].startswith(b"%PDF")
    return images


@pytest.fixture
def background(monkeypatch):
    monkeypatch.setattr(gallery, "cores", lambda: 2)
    with gallery.in_background() as found:
        yield found
    assert found.child.poll() is not None


def test_the_second_process_does_the_work(background, expected):
    assert drawn(background, Line()) == expected == background.sent["line"].result()


def test_a_figure_is_still_drawn_if_that_process_has_died(background, expected):
    background.child.kill()
    assert drawn(background, Line()) == expected


def test_a_figure_that_cannot_be_sent_is_drawn_here(background):
    assert drawn(background, Line(lambda x, position: f"{x:g}"))["pdf"].startswith(b"%PDF")
    assert not background.sent
