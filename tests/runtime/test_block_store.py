import multiprocessing
import signal
import time
import tracemalloc
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.estimation.batch.anchors import GridTask
from ddcjax.runtime.parallel.blocks import check_options, run_blocks
from ddcjax.runtime.parallel.cores import cores
from ddcjax.runtime.parallel.devices import seats
from ddcjax.runtime.storage.block_store import locked_store
from tests.runtime.toys import (
    assert_same,
    full_disk,
    line_fit,
    line_grid,
    squares,
    stored_squares,
    stored_sweep,
)


def run(path, task=squares, count=1000, block=100, identity="one"):
    """The result, and the starts of the blocks that had to be computed."""
    computed = []

    def counted(start, stop):
        computed.append(start)
        return task(start, stop)

    return run_blocks(counted, count, block, identity=identity, store=path), sorted(computed)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def kill(target, *arguments, delay=0.0):
    """Run `target` in a new process, and kill it `delay` seconds after it speaks."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", "tests.runtime.toys", "ddcjax.runtime.storage.block_store"])
    ours, theirs = context.Pipe()
    process = context.Process(target=target, args=(*arguments, theirs))
    process.start()
    started = ours.poll(120)
    time.sleep(delay)
    process.kill()
    process.join()
    assert started and process.exitcode == -signal.SIGKILL


def test_a_run_killed_at_twenty_random_moments_resumes_to_the_unbroken_result(tmp_path):
    count, block, rng, redone = 100_000, 500, np.random.default_rng(0), set()
    # The first kills fall while the file is being laid out. Most of the others fall inside a write.
    for attempt, moment in enumerate([0, 0, *rng.integers(count, size=18)]):
        path = tmp_path / f"{attempt}.h5"
        kill(stored_squares, path, count, block, moment, delay=rng.uniform(0, 0.005))
        found, computed = run(path, count=count, block=block)
        assert_same(found, squares(0, count))
        redone.add(len(computed))
    assert len(redone) >= 10


def test_a_killed_sweep_loses_only_the_blocks_in_flight(path, monkeypatch):
    points, fit = 200_000, line_fit()
    kill(stored_sweep, path, points, points // 2)
    sizes, compute = [], GridTask.__call__

    def counted(task, start, stop):
        sizes.append((stop - start) * (task.grid.size == points))
        return compute(task, start, stop)

    monkeypatch.setattr(GridTask, "__call__", counted)
    resumed = dj.sweep(fit, line_grid(points), store=path)
    assert 0 < sum(sizes) <= points // 2 + (2 * len(seats(cores())) + 1) * max(sizes)
    assert_same(resumed, dj.sweep(fit, line_grid(points)))
    np.testing.assert_allclose(resumed.value["x"], 2 * resumed.grid["a"], atol=1e-12)


@given(count=st.integers(1, 60), first=st.integers(1, 20), second=st.integers(1, 20), stop=st.integers(0, 60))
def test_ctrl_c_then_any_block_size_gives_every_point(tmp_path_factory, count, first, second, stop):
    path = tmp_path_factory.mktemp("store") / "run.h5"

    def interrupted(start, end):
        if end > min(stop, count - 1):
            raise KeyboardInterrupt
        return squares(start, end)

    with pytest.raises(KeyboardInterrupt):
        run(path, interrupted, count, first)
    assert_same(run(path, count=count, block=second)[0], squares(0, count))
    assert run(path, count=count, block=first)[1] == []


def test_a_full_disk_keeps_the_finished_blocks(path):
    with full_disk(100), pytest.raises(dj.InputError, match="Cannot write"):
        run(path)
    assert [each.name for each in path.parent.iterdir() if each.suffix != ".lock"] == []
    run(path)
    with h5py.File(path, "r+") as file:
        file["checksum"][...] = 0
        pairs = file["points/pair"]
        limit = pairs.id.get_offset() + pairs.nbytes * 0.55
    with full_disk(int(limit)), pytest.raises(dj.InputError, match="Finished blocks are kept"):
        run(path)
    found, computed = run(path)
    assert_same(found, squares(0, 1000))
    assert {500, 900} <= set(computed) and len(computed) < 10


def test_a_damaged_point_is_computed_again(path):
    run(path)
    with h5py.File(path, "r+") as file:
        np.testing.assert_array_equal(file["points/square"], squares(0, 1000)["square"])
        file["points/square"][345] = 0
    found, computed = run(path)
    assert computed == [300]
    assert_same(found, squares(0, 1000))


@contextmanager
def refused(path, message):
    before = path.read_bytes()
    with pytest.raises(dj.InputError, match=message):
        yield
    assert path.read_bytes() == before


def test_a_store_of_another_model_grid_or_targets_is_refused(path):
    fit, grid = line_fit(), line_grid(5)
    dj.sweep(fit, grid, store=path)
    for other in (
        (line_fit(3.0), grid),
        (line_fit(bounds={"x": (-1, 9)}), grid),
        (fit, {"a": grid["a"] + 1e-12}),
        (fit, line_grid(6)),
        (fit, grid, {"twice": lambda p: 2 * p["x"]}),
    ):
        with refused(path, "was made from other data, another model, another grid"):
            dj.sweep(*other, store=path)


def test_files_that_are_not_whole_stores_are_refused(path):
    run(path)
    whole = path.read_bytes()
    for content in (whole[: len(whole) // 2], whole[:-1], whole[:20], b"beta,RC\n0.9,10\n"):
        path.write_bytes(content)
        with refused(path, "truncated, damaged or not a results file"):
            run(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with refused(path, "format version 3.*Upgrade ddcjax"):
        run(path)
    dj.save({"RC": 10.0}, path)
    with refused(path, "holds a saved result"):
        run(path)


def test_a_second_writer_is_refused(path):
    run(path)
    with locked_store(path, "one", 1000), refused(path, "Another run is writing"):
        run(path)
    assert run(path)[1] == []


@pytest.mark.parametrize("store", [3, "", ".", "missing/run.h5"])
def test_a_bad_path_is_named_before_any_work(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dj.InputError, match="store must be"):
        check_options(store, "one", 10, None)


def test_memory_does_not_grow_with_the_results(path):
    def wide(start, stop):
        return {"value": np.tile(np.arange(start, stop, dtype=float)[:, None], 500)}

    tracemalloc.start()
    found = run(path, wide, 10_000)[0]["value"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < found.nbytes / 4 and np.array_equal(found[:, -1], np.arange(10_000))
    found[0] = -1
    assert run(path, wide, 10_000)[1] == []
