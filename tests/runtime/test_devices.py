import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.estimation.batch import reestimation
from ddcjax.estimation.batch.interpolation import Prediction
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.inference.replication.resampling import Resampler
from ddcjax.runtime.parallel import devices
from ddcjax.runtime.parallel.blocks import run_blocks
from ddcjax.runtime.parallel.cores import cores
from tests import plain
from tests.runtime.accelerator import as_if_on_a_gpu, gpus
from tests.runtime.toys import assert_same, notebook, shared_work, squares

FOUR_DEVICES = """
import collections, sys, ddcjax as dj
from ddcjax.estimation.batch import reestimation
from ddcjax.runtime.parallel.devices import describe_devices
from ddcjax.runtime.parallel.cores import cores
from tests import plain
from tests.runtime.accelerator import as_if_on_a_gpu, gpus
from tests.runtime.toys import shared_work

assert list(describe_devices().index) == ["cpu:0", "cpu:1", "cpu:2", "cpu:3"]
used, block = collections.defaultdict(set), reestimation.newton_block

def watched(*arguments):
    found = block(*arguments)
    used["derivative" in found] |= found["value"].devices()
    return found

reestimation.newton_block = watched
dj.save(shared_work(), sys.argv[1])
assert [len(each) for each in used.values()] == [4, 4], used
"""


@pytest.mark.slow
def test_four_devices_share_a_sweep_and_a_bootstrap_and_agree_with_one(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", FOUR_DEVICES, tmp_path / "four.h5"],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert_same(dj.load(tmp_path / "four.h5"), shared_work(), 1e-12)


def test_an_accelerators_blocks_are_as_wide_as_its_memory_allows(monkeypatch):
    on_cpu = devices.lanes_for(1000)
    widths = []
    for found in (gpus(80), gpus(80, 10), gpus(None)):
        monkeypatch.setattr(devices, "devices", lambda found=found: found)
        widths.append(devices.lanes_for(100_000))
        assert devices.lanes_for(1000) > on_cpu and devices.lanes_for(10**12) == 1
        assert list(devices.describe_devices()["blocks at once"]) == [2] * len(found)
    assert widths == [256, 32, 16]


def test_a_failing_block_stops_the_run():
    started = []

    def task(start, stop):
        started.append(start)
        return squares(start, stop) if start else 1 / 0

    with pytest.raises(ZeroDivisionError):
        run_blocks(task, 100_000, 1)
    assert len(started) < 50_000


def test_the_progress_bar_keeps_its_label_as_text(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    run_blocks(squares, 10, 3, label="cost[/b]", progress=True)
    printed = capsys.readouterr()
    assert "cost[/b]" in printed.err and "10/10" in printed.err and printed.out == ""
    run_blocks(squares, 10, 3, label="quiet")
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(("count", "lanes"), [(1, 256), (1024, 256), (1025, 4096), (16_385, 65_536)])
def test_a_small_job_takes_a_narrow_block(count, lanes):
    assert devices.narrowed(65_536, count) == lanes and devices.narrowed(256, count) == 256


@pytest.mark.parametrize(("here", "there"), [(8, 400), (4000, 16)])
def test_a_worker_sizes_its_own_blocks(here, there):
    sizes = []

    def task(start, stop):
        sizes.append(stop - start)
        return squares(start, stop)

    def block():
        return here if threading.current_thread() is threading.main_thread() else there

    with ThreadPoolExecutor(2) as pool:
        assert_same(run_blocks(task, 10_001, block, executor=pool), squares(0, 10_001))
    # Only the requests that go out before any reply may be too short.
    assert max(sizes) == there and sum(size < there for size in sizes) <= 2 * cores() + 1


def test_a_plan_made_for_a_large_card_does_not_follow_the_task_to_a_small_one(monkeypatch):
    reestimator, plans = Reestimator(notebook().fit), []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(reestimation, "shared_plan", lambda *_: None)
    for gigabytes in (60, 0.01):
        monkeypatch.setattr(devices, "devices", lambda size=gigabytes: gpus(size))
        plans.append(reestimator.plan)
    assert plans[0].block == 65_536 and plans[1].block == plans[1].lanes <= 64


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["dense", "renewal"])
def test_an_accelerators_plans_agree_with_numpy_here_and_on_a_worker(structure, monkeypatch):
    rng, betas = np.random.default_rng(0), np.linspace(0, 0.99, 600)
    moves, features = plain.random_transitions(rng, structure), rng.normal(size=(16, 2, 2))
    counts = rng.integers(20, 60, (16, 2))
    model = dj.Model(lambda p: features @ p["theta"], moves)
    fit = dj.estimate(dj.NFXP(model, counts), {"theta": np.zeros(2)}, {"beta": 0.9})
    predicted, on_device = [], Prediction.on_device
    monkeypatch.setattr(Prediction, "on_device", lambda self: predicted.append(len(self)) or on_device(self))

    def check(found, cases):
        expected = [plain.estimate(features, moves, *each, fit.params["theta"]) for each in cases]
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)

    with ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        # The caller has solved its anchors for a CPU by the time that it sends the first request.
        become_a_gpu = cache(lambda: stack.enter_context(as_if_on_a_gpu()))
        worker = SimpleNamespace(submit=lambda *request: become_a_gpu() or pool.submit(*request))
        for executor in (worker, None):
            predicted.clear()
            path = dj.sweep(fit, {"beta": betas}, executor=executor)
            assert path.converged.all() and set(predicted) == {256}
            check(path.value["theta"][::99], [(beta, counts) for beta in betas[::99]])
        assert Reestimator(fit).plan.shared == (structure == "dense")
        draws = dj.bootstrap(fit, replicates=300)
    tables = Resampler(fit, None, 0, None)(0, 300).statistics["choices"]
    check(draws.value["theta"][::99], [(0.9, table) for table in tables[::99]])
