"""The commands: their output, their exit codes and what they leave on disk."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from ddcjax.cli import main
from tests.runtime.cluster import cluster
from tests.study.examples import PARABOLA, PARABOLA_CODE, SMALL, SMALL_DATA, write_study

RUN = ["run", "study.toml"]
OUT = Path("results", "study")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["run", "--help"], ["new"]], ids=" ".join)
def test_help_does_not_import_jax(arguments):
    code = (
        f"import sys, ddcjax.cli; code = ddcjax.cli.main({arguments}); sys.exit(code or 'jax' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "ddcjax" in done.stdout


def test_version_and_devices(capsys):
    assert main(["--version"]) == 0 and capsys.readouterr().out == f"ddcjax {dj.__version__}\n"
    assert main(["devices"]) == 0
    assert "cpu:0" in (printed := capsys.readouterr().out) and "nan" not in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rnu bus", "No such command"),
        ("run", "Missing argument"),
        ("run bus --dta x", "--dta"),
        ("run buss", "Did you mean 'bus'?"),
        ("run absent.toml", "absent.toml"),
        ("run panel.csv", "not valid TOML"),
        ("run bus --data panel.csv", "ddcjax new --from panel.csv"),
        ("run bus --data .", "a530875"),
        ("run study.toml --out panel.csv", "is a file"),
        ("run study.toml --scheduler=", "tcp://HOST:PORT"),
        ("check study.toml --data parabola.py", "'id'"),
        ("report .", "results.h5"),
        ("report panel.csv", "panel.csv"),
        ("new study.toml", "already exists"),
        ("new panel.csv", "--from panel.csv"),
        ("new other --from rusty", "Did you mean 'rust'?"),
        ("new other --from panel.csv --set unit", "KEY=VALUE"),
        ("new other --from panel.csv --set state=agee", "Did you mean 'age'?"),
    ],
)
def test_bad_input_gets_one_line_and_code_2(arguments, message, tmp_path, capsys):
    write_study(tmp_path)
    before = contents(tmp_path)
    assert main(arguments.split()) == 2
    printed, error = capsys.readouterr()
    assert printed == "" and error.startswith("error: ") and error.count("\n") == 1 and message in error
    assert contents(tmp_path) == before and not Path("results").exists()


def test_check_describes_the_data_and_warns(tmp_path, capsys):
    write_study(tmp_path, SMALL, "[data]", "[data]\ndrop_duplicates = true")
    Path("panel.csv").write_text(SMALL_DATA + "2,2007,0,south,keep\n")
    assert main(["check", "study"]) == 0
    printed, error = capsys.readouterr()
    assert "keep: 9, renew: 4" in printed and "study.toml is ready to run" in printed
    assert error.startswith("warning: Dropped 1 duplicate row") and not Path("results").exists()


def test_a_label_cannot_steer_the_terminal(tmp_path, capsys):
    write_study(tmp_path, SMALL + '[targets]\n"a\\u001b[2Jb" = "cost"')
    assert main(["check", "study.toml"]) == 0
    assert "a [2Jb" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["bus", "rust"])
def test_a_copy_of_a_bundled_study_is_an_ordinary_study(name):
    assert main(["new", "mine", "--from", name]) == 0
    assert dj.study.check("mine.toml").describe() == dj.study.check(name).describe()


def test_a_draft_finds_the_columns_and_the_renewals(public_data):
    assert main(["new", "mine", "--from", str(public_data / "rust" / "group4_panel.csv")]) == 0
    study = dj.study.check("mine").study
    assert (study.data.unit, study.data.period, study.data.choice) == ("bus", "month", "replace")
    assert (study.transitions.method, study.transitions.reset) == ("increments", ["replace_1"])


def test_a_draft_warns_of_a_word_among_numbers(capsys):
    Path("panel.csv").write_text(SMALL_DATA.replace(",0,", ",about 0,", 1))
    assert main(["new", "--from", "panel.csv"]) == 0
    assert "'about 0' among numbers" in capsys.readouterr().err


def test_a_draft_does_not_depend_on_spelling(tmp_path):
    write_study(tmp_path)
    Path("messy.csv").write_text(SMALL_DATA.replace("keep", "KEEP ", 1).replace(",2,", ",2.0,"))
    assert main(["new", "clean", "--from", "panel.csv"]) == main(["new", "messy", "--from", "messy.csv"]) == 0
    assert Path("messy.toml").read_text().replace("messy", "panel") == Path("clean.toml").read_text()


@pytest.mark.parametrize("form", ["csv", "dta", "xlsx", "parquet"])
def test_a_draft_passes_check_even_with_every_suggestion_taken(form, tmp_path):
    write_study(tmp_path)
    frame = pd.read_csv("panel.csv").astype({"act": "category"})
    writers = {
        "csv": frame.to_csv,
        "dta": frame.to_stata,
        "xlsx": frame.to_excel,
        "parquet": frame.to_parquet,
    }
    writers[form](f'my "data".{form}')
    Path("studies").mkdir()
    settings = ["--set", "state=AGE,region", "--set", "choice=act"]
    assert main(["new", "studies/mine", "--from", f'my "data".{form}', *settings]) == 0
    path = Path("studies/mine.toml")
    head, _, tail = path.read_text().partition("[estimator]")
    path.write_text(f"{head}[estimator]" + tail.replace("\n# ", "\n"))
    facts = dj.study.check(path).describe()
    assert (facts["Choices"], facts["States"], facts["Targets"]) == ("keep: 9, renew: 4", "6", "welfare")


@pytest.fixture
def earlier(tmp_path, capsys):
    """The files of a quiet run."""
    write_study(tmp_path, PARABOLA)
    assert main([*RUN, "--quiet"]) == 0 and capsys.readouterr() == ("", "")
    return contents(OUT)


def test_a_failed_run_leaves_earlier_results_as_they_were(earlier, tmp_path, monkeypatch, capsys):
    def fails(code):
        assert main(RUN) == code and capsys.readouterr().err.count("\n") == (code != 130)
        assert contents(OUT) == earlier

    def raising(error):
        def call(*arguments, **options):
            raise error

        return call

    write_study(tmp_path, PARABOLA, "points = 21", "points = 0")
    fails(2)
    write_study(tmp_path, PARABOLA, "1.5", "2.5")
    Path("parabola.py").write_text(PARABOLA_CODE.replace('p["shift"]) ** 2', 'p["shift"])'))
    fails(1)
    Path("parabola.py").write_text(PARABOLA_CODE)
    with monkeypatch.context() as patch:
        patch.setattr(dj, "sweep", raising(KeyboardInterrupt()))
        fails(130)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", raising(OSError(errno.ENOSPC, "No space left on device")))
        fails(2)


def test_a_new_run_replaces_its_own_files_and_no_others(earlier, tmp_path):
    (OUT / "figures" / "mine.pdf").write_text("mine")
    write_study(tmp_path, PARABOLA[: PARABOLA.index("[analyses")], "1.5", "2.5")
    assert main(RUN) == 0
    assert json.loads((OUT / "summary.json").read_text())["targets"] == pytest.approx({"square": 25})
    assert OUT / "figures" / "sweep.pdf" in earlier and not list(OUT.glob("*/sweep.*"))
    assert (OUT / "figures" / "mine.pdf").exists()


@pytest.mark.slow
def test_a_model_in_the_studys_file_runs_on_a_scheduler(tmp_path):
    from distributed import Client

    write_study(tmp_path, PARABOLA)
    with cluster(workers=1) as (address, _), Client(address, set_as_default=False) as client:
        assert main([*RUN, "--scheduler", address]) == 0
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    path = dj.load(OUT / "results.h5")["sweep"]
    np.testing.assert_allclose(path.value["square"], 4 * np.linspace(1, 2, 21) ** 2)


@pytest.mark.slow
def test_compiled_programs_are_kept_in_a_private_folder(tmp_path):
    write_study(tmp_path)
    settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    settings |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    code = "import jax, ddcjax.cli; ddcjax.cli.main(['check', 'study.toml']); jax.jit(jax.numpy.cosh)(1.0)"
    subprocess.run([sys.executable, "-c", code], env=settings, check=True)
    (program,) = tmp_path.rglob("ddcjax/compiled/jit_cosh*-cache")
    assert program.parent.stat().st_mode & 0o777 == 0o700
