import importlib
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from dask.base import tokenize

import ddcjax as dj
from ddcjax.runtime.parallel import executors, shipping
from ddcjax.runtime.parallel.blocks import run_blocks
from tests.runtime.cluster import cluster
from tests.runtime.toys import assert_same, line_fit, line_grid, notebook, squares


@pytest.mark.slow
def test_a_dask_worker_killed_mid_sweep_changes_nothing(tmp_path):
    model, grid = notebook(), {"beta": np.linspace(0, 0.99, 40_000)}
    expected = dj.sweep(model.fit, grid, model.targets)
    with cluster(workers=2) as (address, workers), executors.connected(address) as dask:
        killed = []

        def kill_at_the_first_results(future):
            if future.result().results and not killed:
                killed.append(workers[0].kill())

        class Watched(Executor):
            later = 0

            def submit(self, *call):
                self.later += bool(killed)
                future = dask.submit(*call)
                future.add_done_callback(kill_at_the_first_results)
                return future

        watched = Watched()
        found = dj.sweep(model.fit, grid, model.targets, executor=watched, store=tmp_path / "run.h5")
        assert killed and watched.later, "the worker must die while work remains"
    assert found.converged.all()
    assert_same(found, expected, 1e-10)


class Lottery(Executor):
    """Imitates several processes, any of which may take a request."""

    def __init__(self, workers, monkeypatch):
        self.memories = {str(name): {} for name in range(workers)}
        self.rng = np.random.default_rng(0)
        self.monkeypatch, self.copies = monkeypatch, 0

    def submit(self, function, request):
        name = str(self.rng.integers(len(self.memories)))
        memory = self.memories[name]
        self.copies += request.packed is not None
        with self.monkeypatch.context() as patch:
            for variable, value in (("_PROCESS", name), ("_received", memory), ("_own", {})):
                patch.setattr(executors, variable, value)
            future = Future()
            future.set_result(function(request))
        return future


@pytest.mark.parametrize("workers", [1, 2, 20])
def test_no_worker_opens_the_task_twice(workers, monkeypatch):
    opened, unpack = [], shipping.unpack
    monkeypatch.setattr(
        shipping, "unpack", lambda packed: opened.append(executors._PROCESS) or unpack(packed)
    )
    monkeypatch.setattr(executors, "_SECONDS_PER_REQUEST", 0)
    lottery = Lottery(workers, monkeypatch)
    assert_same(run_blocks(squares, 2000, 1, executor=lottery), squares(0, 2000))
    assert 0.9 * workers <= len(opened) == len(set(opened)) and lottery.copies <= 10 * workers


def test_threads_share_the_task_itself():
    lock, fit = threading.Lock(), line_fit()
    with ThreadPoolExecutor(3) as pool:
        found = run_blocks(lambda *span: lock and squares(*span), 100, 7, executor=pool)
        assert_same(dj.sweep(fit, line_grid(2000), executor=pool), dj.sweep(fit, line_grid(2000)))
    assert_same(found, squares(0, 100))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_runs_a_users_file_as_it_is_now(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    text = "import jax.numpy as jnp\ndef task(start, stop):\n    print('busy')\n    return {{'x': {}}}\n"
    (tmp_path / "users_file.py").write_text(text.format("jnp.arange(start, stop) / 3"))
    module = importlib.import_module("users_file")
    monkeypatch.setitem(sys.modules, "users_file", module)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        np.testing.assert_allclose(run_blocks(module.task, 4, 4, executor=pool)["x"], np.arange(4) / 3, 1e-15)
        (tmp_path / "users_file.py").write_text(text.format("1 / 0"))
        with pytest.raises(ZeroDivisionError):
            run_blocks(importlib.reload(module).task, 4, 4, executor=pool)


def test_what_cannot_be_sent_or_read_is_explained(monkeypatch):
    lock = threading.Lock()
    with pytest.raises(dj.InputError, match="cannot be sent"):
        run_blocks(lambda *span: lock, 1, 1, executor=Lottery(1, monkeypatch))
    with pytest.raises(dj.InputError, match="Install the same on both"):
        shipping.unpack(("Python 2.7", shipping.pack(os.getpid)[1]))


@pytest.mark.parametrize("executor", [4, "dask", ProcessPoolExecutor])
def test_a_bad_executor_is_named(executor):
    with pytest.raises(dj.InputError, match="executor must be"):
        run_blocks(squares, 10, 5, executor=executor)


def test_an_absent_scheduler_is_named():
    with socket.socket() as ours:
        # The port is ours, and nothing listens on it.
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with (
            pytest.raises(dj.InputError, match="No Dask scheduler answers"),
            executors.connected(address, 0.3),
        ):
            pass
    with pytest.raises(dj.InputError, match="must look like"), executors.connected(" "):
        pass


def test_dask_names_a_request_without_reading_its_task():
    first, attached = (executors.Request("key", 0, [(0, 1)], packed) for packed in (None, ("a", b"task")))
    others = [executors.Request("key", 1, [(0, 1)], None), executors.Request("other", 0, [(0, 1)], None)]
    assert tokenize(first) == tokenize(attached)
    assert len({tokenize(each) for each in (first, *others)}) == 3


POOL_SCRIPT = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
import jax.numpy as jnp
import started
from ddcjax.runtime.parallel.blocks import run_blocks

if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    # Python 3.14's fork server imports the script itself.
    multiprocessing.set_forkserver_preload(["started"])
    with ProcessPoolExecutor(1) as pool:
        print(run_blocks(lambda *span: {"x": jnp.sin(jnp.arange(*span)) > 0}, 5, 2, executor=pool)["x"].sum())
"""


@pytest.mark.parametrize("method", ["forkserver", pytest.param("spawn", marks=pytest.mark.slow)])
def test_a_pool_works_when_the_script_uses_jax_as_it_is_imported(method, tmp_path):
    (tmp_path / "started.py").write_text("import ddcjax, jax.numpy as jnp\nfloat(jnp.arange(3.0).sum())\n")
    (tmp_path / "script.py").write_text(POOL_SCRIPT)
    command = [sys.executable, "script.py", method]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, start_new_session=True) as run:
        try:
            assert run.communicate(timeout=120)[0].split() == [b"3"]
        except subprocess.TimeoutExpired:
            os.killpg(run.pid, signal.SIGKILL)
            raise
