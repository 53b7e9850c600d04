import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

import ddcjax as dj
from ddcjax.runtime import devices
from ddcjax.runtime.blocks import run_blocks
from tests.runtime.toys import assert_same, shared_work, squares

FOUR_DEVICES = """
import collections, sys, ddcjax as dj
from ddcjax.estimation import reestimation
from ddcjax.runtime.devices import describe_devices
from tests.runtime.toys import shared_work

assert list(describe_devices().index) == ["cpu:0", "cpu:1", "cpu:2", "cpu:3"]
used, block = collections.defaultdict(set), reestimation._block

def watched(*arguments):
    found = block(*arguments)
    used["derivative" in found] |= found["value"].devices()
    return found

reestimation._block = watched
dj.save(shared_work(), sys.argv[1])
assert [len(each) for each in used.values()] == [4, 4], used
"""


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


def gpus(*gigabytes):
    reports = [size and {"bytes_limit": size * 1e9} for size in gigabytes]
    return [
        Mock(platform="gpu", id=index, device_kind="mock", memory_stats=Mock(return_value=report))
        for index, report in enumerate(reports)
    ]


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
