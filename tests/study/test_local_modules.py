"""A study gets the modules beside it as they are on disk, whatever the process has imported."""

import importlib
import os
import pickle
import py_compile
import sys

import cloudpickle
import pytest

import ddcjax as dj
from ddcjax.study.build.plugins import run_file


def write(folder, files):
    """Each file has the same time of change, and bytecode from its first contents."""
    for name, text in files.items():
        path = folder / name
        is_new = not path.exists()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        os.utime(path, (1e9, 1e9))
        if is_new and path.suffix == ".py":
            py_compile.compile(path)
    return folder / "main.py"


LAYOUTS = {
    "module": ("slopes.py", {"main.py": "from slopes import SLOPE"}),
    "indirect": ("slopes.py", {"main.py": "from via import SLOPE", "via.py": "from slopes import SLOPE"}),
    "package": ("kit/a.py", {"main.py": "from kit import SLOPE", "kit/__init__.py": "from .a import SLOPE"}),
    "folder": ("kit/a.py", {"main.py": "from kit.a import SLOPE"}),
    "by name": (
        "slopes.py",
        {"main.py": "import importlib\nSLOPE = importlib.import_module('slopes').SLOPE"},
    ),
    "added path": (
        "lib/slopes.py",
        {"main.py": "import sys\nsys.path.insert(0, __file__[:-7] + 'lib')\nfrom slopes import SLOPE"},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_neither_another_study_nor_an_earlier_edit_is_seen(tmp_path, layout):
    name, files = LAYOUTS[layout]
    for folder, slope in (("a", 1), ("b", 2), ("a", 3), ("a", 4)):
        path = write(tmp_path / folder, files | {name: f"SLOPE = {slope}"})
        assert slope == run_file(path).SLOPE


def test_the_callers_own_import_is_not_taken_for_the_studys(tmp_path, monkeypatch):
    write(tmp_path, {"imported_first.py": "SLOPE = 1"})
    monkeypatch.syspath_prepend(tmp_path)
    own = importlib.import_module("imported_first")
    files = {"main.py": "from imported_first import SLOPE", "imported_first.py": "SLOPE = 2"}
    assert (run_file(write(tmp_path, files)).SLOPE, own.SLOPE) == (2, 1)


def test_a_missing_module_is_not_supplied_by_another_study(tmp_path):
    run_file(write(tmp_path / "a", {"main.py": "import only_here", "only_here.py": ""}))
    with pytest.raises(dj.InputError, match="No module named 'only_here'"):
        run_file(write(tmp_path / "b", {"main.py": "import only_here"}))


def test_installed_packages_keep_their_names(tmp_path):
    files = {"main.py": "import numpy, json, ddcjax"} | dict.fromkeys(
        ["numpy.py", "json.py", "ddcjax.py"], "1/0"
    )
    numpy, module = sys.modules["numpy"], run_file(write(tmp_path, files))
    assert module.numpy is numpy and module.ddcjax is dj


def test_workers_get_the_code_and_not_its_name(tmp_path):
    files = {"main.py": "import slopes\nget = lambda: slopes.get()", "slopes.py": "def get(): return 1"}
    sent = cloudpickle.dumps(run_file(write(tmp_path, files)).get)
    run_file(write(tmp_path, files | {"slopes.py": "def get(): return 2"}))
    assert pickle.loads(sent)() == 1


def test_each_plan_runs_with_its_own_modules(tmp_path):
    files = {
        "study.toml": 'model.file = "main.py"\nparameters.x = 0',
        "main.py": "import ddcjax as dj\nmodel = lambda panel: dj.Problem(loss)\n"
        "def loss(p):\n    from slopes import SLOPE\n    return (p['x'] - SLOPE) ** 2",
    }
    paths = [write(tmp_path / str(slope), files | {"slopes.py": f"SLOPE = {slope}"}) for slope in (1, 2)]
    plans = [dj.study.check(path.with_name("study.toml")) for path in paths]
    assert [dj.study.run(plan)["estimates"].params["x"] for plan in plans] == pytest.approx([1, 2])
