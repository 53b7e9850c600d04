"""`keep_programs` spares a later process the compiling, and never gives it an old model's numbers."""

import os
import subprocess
import sys

import pytest

import ddcjax as dj

SESSION = """
import sys, jax, numpy as np, ddcjax as dj

events, target = [], np.array([float(sys.argv[1]), 0])
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
jax.numpy.ones(3) + 1
dj.keep_programs(*sys.argv[2:])
fit = dj.estimate(dj.Problem(lambda p: ((p["x"] - target) ** 2).sum()), {"x": 0.0})
print(round(float(fit.params["x"]), 9), any(name.endswith("cache_misses") for name in events))
"""


@pytest.mark.slow
def test_a_second_session_compiles_nothing_and_an_edited_model_compiles_again(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def session(*arguments):
        command = [sys.executable, "-c", SESSION, *arguments]
        return subprocess.run(
            command, env=environment, check=True, capture_output=True, text=True
        ).stdout.split()

    folder = tmp_path / "ddcjax" / "compiled"
    assert session("2") == ["1.0", "True"]
    assert folder.stat().st_mode & 0o077 == 0
    environment["XDG_CACHE_HOME"] = str(tmp_path / "other")
    assert session("2", folder) == ["1.0", "False"]
    assert session("6", folder) == ["3.0", "True"]


def test_a_folder_that_cannot_be_used_is_named(tmp_path):
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file", 3):
        with pytest.raises(dj.InputError, match="cannot be kept in"):
            dj.keep_programs(folder)
