"""Clocks and memory gauges that the benchmarks share."""

import json
import subprocess
import sys
import time
from pathlib import Path

import jax

ROOT = Path(__file__).parent.parent

# VmHWM starts afresh in a child. ru_maxrss would inherit the parent's peak.
_CHILD = """
import json, re, {module}
result = {module}.{function}(*json.loads({arguments!r}))
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9
print(json.dumps([result, peak]))
"""


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def warm_seconds(call):
    """The seconds and the result of a long call. It is made again if a twentieth of it went on compiling."""
    compiling = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            compiling.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    for _ in range(2):
        start, result = time.perf_counter(), call()
        taken = time.perf_counter() - start
        if sum(compiling) < taken / 20:
            break
    jax.monitoring.unregister_event_duration_listener(listen)
    return taken, result


def cold_and_warm(benchmark, call, rounds=5):
    """Seconds for the first call, which compiles, and the median of the later ones."""
    cold = seconds(call)
    benchmark.pedantic(lambda: jax.block_until_ready(call()), rounds=rounds)
    return cold, benchmark.stats.stats.median


def in_fresh_process(module, function, *arguments):
    """Run `module.function(*arguments)` in a new interpreter: its result, wall seconds and peak GB."""
    code = _CHILD.format(module=module, function=function, arguments=json.dumps(arguments))
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True
    )
    wall = time.perf_counter() - start
    result, peak = json.loads(done.stdout.splitlines()[-1])
    return result, wall, peak
