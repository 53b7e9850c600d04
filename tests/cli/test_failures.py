"""A run that goes wrong late keeps what finished, and never leaves a mixed folder."""

import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest

import ddcjax as dj
from ddcjax.cli import main
from ddcjax.study import analyses
from ddcjax.study.report import gallery
from tests.study.examples import PARABOLA, SMALL, write_study

RUN, OUT = ["run", "study.toml", "--out", "out"], Path("out")
LAST = '[analyses.last]\nkind = "sweep"\ngrid.shift = [3, 4]\n'
STUDY = PARABOLA + "[analyses.interval_bounds]\nbox.shift = [1, 2]\n" + LAST


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Drawing would take most of the time, and is tested elsewhere.
    monkeypatch.setattr(gallery, "_figures", lambda name, result: ())
    monkeypatch.setattr(gallery, "cores", lambda: 1)
    return write_study(tmp_path, STUDY)


@pytest.fixture
def fail(monkeypatch):
    def patch(error, owner=analyses.IntervalBoundsSpec, name="run"):
        def raising(*arguments, **options):
            raise error

        monkeypatch.setattr(owner, name, raising)

    return patch


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.parametrize(("error", "code"), [(dj.ConvergenceError("<no>"), 1), (dj.InputError("<no>"), 2)])
def test_the_other_analyses_run_and_every_output_says_what_failed(fail, error, code, capsys):
    fail(error)
    assert main([*RUN, "--quiet"]) == code
    said = capsys.readouterr().err
    assert "lack: interval_bounds" in said and "<no>" in said
    stored = dj.load(OUT / "results.h5")
    np.testing.assert_allclose(stored["last"].value["square"], [36, 64])
    assert list(stored.failures) == ["interval_bounds"] and summary(OUT)["failures"] == stored.failures
    assert "Missing: interval_bounds" in str(stored)
    page = (OUT / "report.html").read_text()
    assert "This run is incomplete" in page and "&lt;no&gt;" in page
    with pytest.raises(dj.InputError, match="no result 'interval_bounds'.*<no>"):
        stored["interval_bounds"]


def test_an_interrupt_keeps_what_finished_beside_earlier_results(fail, capsys):
    fail(KeyboardInterrupt())
    assert main(RUN) == 130
    assert "sweep" in summary(OUT)["results"] and list(summary(OUT)["failures"]) == [
        "interval_bounds",
        "last",
    ]
    earlier = contents(OUT)
    fail(KeyboardInterrupt(), analyses.SweepSpec)
    assert main(RUN) == 130 and "out-incomplete" in capsys.readouterr().out
    assert contents(OUT) == earlier and summary("out-incomplete")["targets"] == pytest.approx({"square": 9})


def test_python_raises_the_error_itself_with_the_results(fail, study):
    fail(error := ZeroDivisionError("by zero"))
    with pytest.raises(ZeroDivisionError) as caught:
        dj.study.run(study)
    assert caught.value is error and error.results.failures == {
        "interval_bounds": "ZeroDivisionError: by zero"
    }
    np.testing.assert_allclose(error.results["last"].value["square"], [36, 64])
    with pytest.warns(dj.ValidityWarning, match="lacks 'interval_bounds'"):
        assert dj.study.run(study, throw=False).failures == error.results.failures


def test_the_estimates_are_reported_when_the_targets_fail(tmp_path, monkeypatch):
    delta_method = dj.inference.delta_method
    monkeypatch.setattr(dj.inference, "delta_method", lambda fit, named: delta_method(fit, named and 3))
    write_study(tmp_path, PARABOLA)
    assert main(RUN) == 2
    assert list(summary(OUT)["failures"]) == ["targets"] and summary(OUT)["params"] == pytest.approx(
        {"theta": 3}
    )
    assert "it runs from 2 to 4" in summary(OUT)["findings"][0]


BOUNDS = SMALL + '[analyses.distribution_bounds]\ntarget = "cost"\ndelta = 0.1\nhold = "price"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY + 'store = "absent/last.h5"', "a folder that exists"),
        (STUDY + 'store = "."', "a folder that exists"),
        (STUDY + 'store = "panel.csv"', "panel.csv"),
        (STUDY + 'store = "results.h5"', "is an analysis's store"),
        (PARABOLA + 'store = "a.h5"\n' + LAST + 'store = "./a.h5"', "'sweep' has this store too"),
        (BOUNDS + "[analyses.confidence_sets]\nreplicates = 10", "Use more"),
        (BOUNDS + '[analyses.confidence_sets]\nmethod = "projection"', "which are held"),
    ],
    ids=range(7),
)
def test_what_would_fail_late_is_refused_before_estimating(text, message, fail, tmp_path, capsys):
    fail(AssertionError("estimated"), dj, "estimate")
    write_study(tmp_path, text)
    before = contents(tmp_path)
    assert main(["run", "study.toml", "--out", "."]) == 2
    assert message in capsys.readouterr().err and contents(tmp_path) == before


@pytest.mark.parametrize("locked", ["tables/targets.csv", "summary.json", "results.h5", "tables/sweep.csv"])
def test_a_file_held_open_leaves_the_folder_whole_and_the_new_results_beside_it(
    locked, tmp_path, monkeypatch, capsys
):
    write_study(tmp_path, PARABOLA)
    assert main(RUN) == 0
    earlier = contents(OUT)

    def as_on_windows(function):
        def guarded(*paths):
            if (OUT / locked).resolve() in [Path(each).resolve() for each in paths]:
                raise PermissionError(errno.EACCES, "in use")
            return function(*paths)

        return guarded

    monkeypatch.setattr(os, "replace", as_on_windows(os.replace))
    monkeypatch.setattr(os, "remove", as_on_windows(os.remove))
    write_study(tmp_path, PARABOLA, "1.5", "2.5", "analyses.sweep]", 'analyses.other]\nkind = "sweep"')
    assert main(RUN) == 2
    said = capsys.readouterr().err
    assert locked in said and "Close any program" in said and "out-new" in said
    assert contents(OUT) == earlier
    assert summary("out-new")["targets"] == pytest.approx({"square": 25})
    assert dj.load("out-new/results.h5")["estimates"].params["theta"] == pytest.approx(5)


def test_results_outlive_a_report_that_cannot_be_drawn(fail, tmp_path):
    found = dj.study.run(write_study(tmp_path, PARABOLA))
    fail(RuntimeError("no font"), gallery.Renderer, "images")
    with pytest.raises(RuntimeError, match="out-new"):
        dj.study.write(found, OUT)
    assert not OUT.exists() and dj.load("out-new/results.h5").fingerprint == found.fingerprint


def test_a_study_resumes_from_its_store(tmp_path):
    path = write_study(tmp_path, PARABOLA + 'store = "sweep.h5"')
    for _ in range(2):
        found = dj.study.run(path)
        np.testing.assert_allclose(found["sweep"].value["square"], 4 * np.linspace(1, 2, 21) ** 2)
        assert Path("sweep.h5").exists()
