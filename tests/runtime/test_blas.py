"""BLAS has one thread while ddcjax computes, and the user's setting at all other times."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from ddcjax.runtime.parallel import blas
from ddcjax.runtime.parallel.blas import one_blas_thread
from ddcjax.runtime.parallel.blocks import run_blocks

FRESH = """
import sys, jax, jax.numpy as jnp, numpy as np, ddcjax as dj
from threadpoolctl import threadpool_info

seen = []
def threads():
    return {each["num_threads"] for each in threadpool_info()}

def criterion(p):
    jax.debug.callback(lambda: seen.append(threads()))
    return (p["x"] - 1) ** 2

before = threads()
dj.estimate(dj.Problem(criterion), {"x": 0.0})
assert "scipy.linalg" in sys.modules and seen[-1] == {1} and threads() == before, (seen, threads())

solve = dj.Model.solve
dj.Model.solve = lambda *arguments: seen.append(threads()) or solve(*arguments)
seen.clear()
dj.solve(dj.Model(lambda p: jnp.zeros((2, 2)), np.full((2, 2, 2), 0.5)), {"beta": 0.5})
assert seen == [{1}] and threads() == before, (seen, threads())
"""


def threads():
    ours = [each for each in threadpool_info() if "scipy_openblas" in each["prefix"]]
    return {each["num_threads"] for each in ours}


@pytest.fixture
def three_threads():
    with threadpool_limits(3, "blas"):
        getattr(blas._libraries()[0], "clear_controlling_thread", lambda: None)()
        yield
        assert threads() == {3}


@pytest.mark.slow
def test_a_first_estimate_and_solve_hold_the_library_that_jax_loads_on_the_way():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", FRESH], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_blocks_have_one_thread_here_and_on_workers(three_threads):
    def task(start, stop):
        return {"threads": np.full(stop - start, max(threads()))}

    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            assert set(run_blocks(task, 6, 1, executor=executor)["threads"]) == {1}
    with pytest.raises(ZeroDivisionError):
        run_blocks(lambda start, stop: 1 / 0, 6, 1)


def test_the_last_thread_to_leave_restores_the_setting(three_threads):
    inside, leave = threading.Event(), threading.Event()

    def hold():
        with one_blas_thread():
            inside.set()
            leave.wait(60)

    with ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            pool.submit(hold)
            inside.wait(60)
        held = threads()
        leave.set()
    assert held == {1}


@pytest.mark.parametrize(("cores", "largest", "expected"), [(2, 10**8, 1), (32, 10**4, 1), (32, 10**8, 3)])
def test_only_a_large_matrix_on_many_cores_keeps_the_threads(
    three_threads, monkeypatch, cores, largest, expected
):
    monkeypatch.setattr(blas, "cores", lambda: cores)
    with one_blas_thread(largest):
        assert threads() == {expected}
