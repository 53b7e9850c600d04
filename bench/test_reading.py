"""Reading and counting a large panel, beside pandas.read_csv on the same clean file."""

import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest

from bench.measure import in_fresh_process
from ddcjax.data import read_panel

ACTIONS, STATES, PERIODS = ("keep", "replace"), 90, 100
ROWS = 10_000_000


def write_panel(path, rows):
    random = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(rows), PERIODS)
    state = random.integers(0, STATES, rows)
    choice = pa.array(ACTIONS).take((random.random(rows) < 0.05).astype(int))
    table = pa.table({"bus": unit, "month": period, "state": state, "action": choice})
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))


def read_and_count(path):
    panel = read_panel(path, unit="bus", period="month", state="state", choice="action")
    choices, moves = panel.choice_counts(STATES, ACTIONS), panel.transition_counts(STATES, ACTIONS)
    return choices.total.sum(), moves.total.sum()


def gigabytes(gauge):
    return int(re.search(rf"{gauge}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def cost(reader, path, small):
    """Seconds for one reading, and the memory that it adds, after a small file has loaded the libraries."""
    read = {"ddcjax": read_and_count, "pandas": pd.read_csv}[reader]
    read(small)
    before, start = gigabytes("VmRSS"), time.perf_counter()
    read(path)
    return time.perf_counter() - start, gigabytes("VmHWM") - before


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reading")
    paths = {rows: str(folder / f"{rows}.csv") for rows in (1000, ROWS // 10, ROWS)}
    for rows, path in paths.items():
        write_panel(path, rows)
    yield paths
    for path in paths.values():
        Path(path).unlink()


def test_ten_million_rows(files, figure):
    assert read_and_count(files[ROWS]) == (ROWS, ROWS - ROWS // PERIODS)
    cases = [("pandas", ROWS), ("ddcjax", ROWS), ("ddcjax", ROWS // 10)]
    rounds = [
        [
            in_fresh_process("bench.test_reading", "cost", who, files[rows], files[1000])[0]
            for who, rows in cases
        ]
        for _ in range(7)
    ]
    peer, large, small = np.min(rounds, axis=0)
    figure("read and count 10 million rows", large[0], "s")
    figure("read and count 10 million rows, memory", large[1], "GB")
    figure("read and count 10 million rows, time over pandas.read_csv", large[0] / peer[0], "x", at_most=2)
    figure("read and count, time for ten times the rows", large[0] / small[0], "x", at_most=12)
    figure("read and count, memory for ten times the rows", large[1] / small[1], "x", at_most=12)
