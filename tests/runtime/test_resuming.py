"""A store resumes wherever its numbers are the same, and nowhere else."""

import errno
import fcntl

import h5py
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.runtime.parallel.blocks import Identity, run_blocks
from tests.runtime.toys import assert_same, squares

OTHER = "was made from other data, another model"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def forget(path, points):
    with h5py.File(path, "r+") as file:
        file["checksum"][points] = 0


def curve(error=0.0, fails=(), scale=1.0):
    """A value that crosses zero, and one that is zero but for rounding."""

    def task(start, stop):
        index = np.arange(start, stop)
        value = scale * np.column_stack([index - 50.0 + 30 * error, index * error * 1e-6])
        failed = np.isin(index, fails)
        value[failed] = np.nan
        return {"value": value, "converged": ~failed}

    return task


def run(path, task, fingerprint, inputs="data"):
    return run_blocks(task, 100, 10, identity=Identity(fingerprint, inputs, ("a", "b")), store=path)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_rounding_is_accepted_and_another_model_is_not_at_any_scale(path, scale):
    run(path, curve(scale=scale), "here")
    forget(path, slice(60, None))
    before = path.read_bytes()
    for task, inputs in ((curve(1e-4, scale=scale), "data"), (curve(scale=scale), "other data")):
        with pytest.raises(dj.InputError, match=OTHER):
            run(path, task, "there", inputs)
    assert path.read_bytes() == before
    found = run(path, curve(1e-10, scale=scale), "there")["value"]
    assert_same(found[:60], curve(scale=scale)(0, 60)["value"])
    assert_same(found[60:], curve(1e-10, scale=scale)(60, 100)["value"])


def test_failed_points_neither_confirm_a_model_nor_refuse_it_alone(path):
    fails = [each for each in range(100) if each not in range(3, 11)]
    run(path, curve(fails=fails), "here")
    run(path, curve(fails=[*fails, 3]), "there")
    for task in (curve(0.1, fails), curve(fails=range(100))):
        with pytest.raises(dj.InputError, match="computed again, and the numbers differ"):
            run(path, task, "there")


def test_load_says_which_points_are_finished(path):
    run(path, curve(), "here")
    forget(path, slice(60, None))
    with h5py.File(path, "r+") as file:
        file["points/value"][7] = 1
    store, finished = dj.load(path), (np.arange(100) < 60) & (np.arange(100) != 7)
    np.testing.assert_array_equal(store.finished, finished)
    assert_same(store.to_frame()["value[a]"].to_numpy(), np.where(finished, np.arange(100) - 50, np.nan))
    assert store.summary().reset_index().to_numpy().tolist() == [
        [0, 6, 1],
        [7, 7, 0],
        [8, 59, 1],
        [60, 99, 0],
    ]
    assert "59 of 100 points finished" in str(store)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_holds_stores(path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    # A killed run may have left this.
    path.with_name("run.h5.lock").touch()
    for task in (squares, None):
        assert_same(run_blocks(task, 10, 4, identity="one", store=path), squares(0, 10))


def test_a_file_is_read_where_hdf5_could_not_lock_it(path):
    dj.save({"RC": 10.0}, path)
    with open(path) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(OSError, match="lock"):
            h5py.File(path, locking=True)
        assert dj.load(path) == {"RC": 10.0}
