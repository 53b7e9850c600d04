"""A kept trace is used again exactly when nothing that it depends on has changed."""

import dataclasses
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.cli import main
from ddcjax.estimation.choice_problem import _utility_at
from ddcjax.runtime.compilation import trace_cache
from ddcjax.runtime.compilation.trace_cache import TraceCache, active_trace_cache, keeping_traces
from ddcjax.runtime.tracing import Function, stamp
from ddcjax.study.build.evaluation import FormulaTarget, bind
from ddcjax_kernels.arrays import shifted
from tests.study.examples import PARABOLA, SMALL, write_study

ROW = np.array([1.0, 2.0, 3.0])


def shift(cache, array=ROW, offset=1):
    """The result from a new `jit`, as in a new process, and whether the function was traced."""
    traces = []

    def counted(*arguments):
        traces.append(arguments)
        return shifted(*arguments)

    return jax.jit(cache.around(shifted, counted, (1,)), static_argnums=1)(array, offset).tolist(), bool(
        traces
    )


@pytest.fixture
def cache(tmp_path):
    cache = TraceCache(tmp_path / "traces")
    assert shift(cache) == ([2, 3, 0], True)
    return cache


def test_other_numbers_reuse_the_trace(cache):
    assert shift(cache, 2 * ROW) == ([4, 6, 0], False)


def test_other_shapes_types_and_static_arguments_do_not(cache):
    assert shift(cache, offset=-1) == ([0, 1, 2], True)
    assert shift(cache, ROW[:2]) == ([2, 0], True)
    assert shift(cache, ROW.astype(np.float32)) == ([2, 3, 0], True)
    assert shift(cache, jnp.full(3, 1.0)) == ([1, 1, 0], True)  # Weakly typed.


def test_other_code_and_settings_do_not(cache):
    assert shift(dataclasses.replace(cache, versions=("later",)))[1]
    assert shift(dataclasses.replace(cache, source=b"edited"))[1]
    with jax.default_matmul_precision("highest"):
        assert shift(cache)[1]


def test_the_source_digest_follows_every_file(tmp_path, monkeypatch):
    (tmp_path / "inner").mkdir()
    (source := tmp_path / "inner" / "module.py").write_text("RATE = 1")
    monkeypatch.setattr(trace_cache, "_OURS", [type("Package", (), {"__path__": [str(tmp_path)]})])
    cache = TraceCache(tmp_path / "traces")
    source.write_text("RATE = 2")
    assert TraceCache(cache.folder).source != cache.source
    # What was traced after the edit must not be filed under the earlier source.
    assert shift(cache) == ([2, 3, 0], True) and not cache.folder.exists()


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-1], lambda data: data[:200] + data[201:]]
)
def test_a_damaged_file_is_replaced(cache, damage):
    (path,) = cache.folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [shift(cache), shift(cache)] == [([2, 3, 0], True), ([2, 3, 0], False)]


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    assert shift(TraceCache(tmp_path / "file" / "traces")) == ([2, 3, 0], True)


def test_the_least_recently_used_trace_makes_room(cache, monkeypatch):
    (first,) = cache.folder.iterdir()
    shift(cache, offset=2)
    for path in cache.folder.iterdir():
        os.utime(path, (0, 0 if path == first else 1))
    shift(cache)
    monkeypatch.setattr(trace_cache, "_MOST_BYTES", 2.5 * first.stat().st_size)
    shift(cache, offset=-1)
    assert [shift(cache, offset=offset)[1] for offset in (1, -1, 2)] == [False, False, True]


class UsersUtility(eqx.Module):
    def __call__(self, params):
        return 2 * params["x"]


def users_function(params):
    return 2 * params["x"]


@pytest.mark.parametrize(
    ("utility", "kept"),
    [
        (FormulaTarget(bind("2 * x", ["x"], {})), 1),
        (UsersUtility(), 0),
        (users_function, 0),
        (jax.jit(users_function), 0),
        (jax.tree_util.Partial(users_function), 0),
        (lambda params: 2 * params["x"], 0),
    ],
)
def test_only_a_program_without_users_code_is_kept(tmp_path, utility, kept):
    params = {"x": np.float64(3)}
    with keeping_traces(tmp_path):
        assert _utility_at(stamp(Function(utility, "utility"), Function.__call__, params), params) == 6
    assert len(list(tmp_path.iterdir())) == kept


def test_closures_with_one_name_are_not_confused(cache):
    def times(factor):
        def scaled(array):
            return factor * array

        scaled.__module__ = "ddcjax"
        return jax.jit(cache.around(scaled, scaled, ()))

    assert [times(factor)(ROW).tolist() for factor in (2, 3)] == [[2, 4, 6], [3, 6, 9]]


def test_a_study_that_runs_python_keeps_no_traces(tmp_path):
    write_study(tmp_path, PARABOLA)
    with keeping_traces(tmp_path / "traces"):
        dj.study.check(tmp_path / "study.toml")
        assert active_trace_cache() is None


@pytest.mark.slow
@pytest.mark.optimised
def test_a_second_process_reuses_every_trace_and_sees_an_edited_formula(tmp_path):
    def estimates(text):
        write_study(tmp_path, text)
        return dj.study.run(tmp_path / "study.toml")["estimates"].params

    write_study(tmp_path)
    traces = tmp_path / "traces"
    code = (
        "import pathlib, ddcjax, ddcjax.runtime.compilation.trace_cache as cache\n"
        "with cache.keeping_traces(pathlib.Path('traces')): ddcjax.study.run('study.toml')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    written = set(traces.iterdir())
    with keeping_traces(traces):
        first = estimates(SMALL)
        assert written and set(traces.iterdir()) == written
        edited = estimates(SMALL.replace("-cost * age", "-cost * age * 2"))
    assert edited == pytest.approx({"cost": first["cost"] / 2, "price": first["price"]}, rel=1e-7)
    assert first == pytest.approx(estimates(SMALL), rel=1e-12)


@pytest.mark.parametrize("enabled", [True, False])
def test_a_command_keeps_traces_beside_jaxs_cache_while_it_runs(tmp_path, monkeypatch, enabled):
    seen = []

    def check(*_, **__):
        seen.append(active_trace_cache())
        raise dj.InputError("That is far enough.")

    monkeypatch.setattr(dj.study, "check", check)
    monkeypatch.setattr("ddcjax.cli.cache._keep_compiled_programs", lambda: None)
    settings = {"jax_compilation_cache_dir": str(tmp_path), "jax_enable_compilation_cache": enabled}
    monkeypatch.setattr(type(jax.config), "values", jax.config.values | settings)
    assert main(["run", "bus"]) == 2
    assert seen == [TraceCache(tmp_path / "traces") if enabled else None] and active_trace_cache() is None
