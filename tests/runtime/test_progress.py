"""A fit shows its progress only where someone waits for it."""

import re
import time

import jax
import pytest

import ddcjax as dj
from ddcjax.estimation import watching
from ddcjax.estimation.fitting import run_search
from ddcjax.runtime.display import progress
from tests.runtime.toys import line_fit


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "_QUICK", 0)
    monkeypatch.setattr(progress, "_REFRESH", 0.01)


def test_a_large_fit_shows_each_step_and_a_batch_does_not_get_that_program(terminal, monkeypatch, capsys):
    def detail(text):
        progress.set_detail(text)
        for _ in range(6000):
            if text in capsys.readouterr().err:
                return seen.append(text)
            time.sleep(0.01)

    seen, problem = [], dj.Problem(lambda p: (p["x"] ** 2 - 2) ** 2 + 5)
    monkeypatch.setattr(watching, "_LARGE", 0)
    monkeypatch.setattr(watching, "set_detail", detail)
    fit = dj.estimate(problem, {"x": 1.0})
    assert seen[0] == ", step 0, criterion 6" and seen[-1] == f", step {fit.steps}, criterion 5"
    assert fit.params == dj.estimate(problem, {"x": 1.0}, progress=False).params
    text = (
        jax.jit(lambda: run_search.plain(fit.stamped(), fit.point, fit.settings, fit.layout))
        .lower()
        .as_text()
    )
    assert "callback" not in text


def test_the_line_is_on_standard_error_and_is_erased(terminal, capsys):
    line_fit(slope=3.25)
    printed = capsys.readouterr()
    assert printed.out == "" and re.fullmatch(r"(\rEstimating: \d+ s *)+\r +\r", printed.err)


def test_nothing_shows_if_quick_unwanted_traced_or_inside_a_batch(terminal, monkeypatch, capsys):
    line_fit(progress=False)
    assert jax.jit(lambda: line_fit(progress=True).params["x"])() == pytest.approx(2)
    with progress.progress_bar("Batch", 1):
        line_fit()
    monkeypatch.setattr(progress, "_QUICK", 600)
    line_fit()
    assert "Estimating" not in capsys.readouterr().err


def test_without_a_terminal_it_shows_only_when_asked(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUICK", 0)
    line_fit()
    assert capsys.readouterr().err == ""
    line_fit(progress=True)
    assert "Estimating" in capsys.readouterr().err
