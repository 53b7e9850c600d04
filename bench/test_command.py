"""`ddcjax run bus` as a person waits for it: first with an empty compilation cache, then again."""

import os
import subprocess
import sys
import time

COMMAND = [sys.executable, "-m", "ddcjax"]


def timed(arguments, cache):
    """Wall seconds until each table is printed, and until the command ends."""
    settings = {
        name: value for name, value in os.environ.items() if "_CACHE" not in name or "JAX" not in name
    }
    settings["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    start, times = time.perf_counter(), {}
    with subprocess.Popen([*COMMAND, *arguments], env=settings, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            if line.startswith("["):
                times[line[1:].partition("]")[0]] = time.perf_counter() - start
    assert process.returncode == 0
    return times | {"end": time.perf_counter() - start}


def test_second_run(figure, tmp_path):
    """Of three pairs of runs, the one with the middle ratio is reported."""
    # This brings the libraries into the system's file cache, which would otherwise flatter the ratio.
    timed(["check", "bus"], tmp_path / "other cache")
    pairs = [
        [timed(["run", "bus", "--out", tmp_path / out], tmp_path / f"cache {turn}") for out in "12"]
        for turn in range(3)
    ]
    first, second = sorted(pairs, key=lambda pair: pair[1]["end"] / pair[0]["end"])[1]
    for run, times in (("first", first), ("second", second)):
        figure(f"ddcjax run bus, {run} run, until the estimates", times["estimates"], "s")
        figure(f"ddcjax run bus, {run} run, until Table 1 and the 10,000-point sweep", times["sweep"], "s")
        figure(f"ddcjax run bus, {run} run, with the bounds and the report", times["end"], "s")
    figure("ddcjax run bus, second run over first", second["end"] / first["end"], "x", at_most=0.5)
    figure("ddcjax --help", timed(["--help"], tmp_path / "cache")["end"], "s")
    assert (tmp_path / "1" / "summary.json").read_bytes() == (tmp_path / "2" / "summary.json").read_bytes()
