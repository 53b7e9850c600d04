"""A real Dask scheduler with worker processes, all on 127.0.0.1 and with no dashboard."""

import subprocess
import sys
import tempfile
from contextlib import contextmanager

from distributed import Client, LocalCluster

_WORKER = """
import asyncio, os, sys
if sys.argv[2]:
    os.sched_setaffinity(0, {int(sys.argv[2])})
from distributed import Worker

async def work():
    options = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0", death_timeout=20)
    async with Worker(sys.argv[1], nthreads=1, memory_limit=0, local_directory=".", **options) as worker:
        await worker.finished()

asyncio.run(work())
"""


@contextmanager
def cluster(workers=2, cores=None):
    """Yield the scheduler's address and the workers' processes. Worker i may be held to `cores[i]`.

    The workers run in an empty folder, so they can import nothing that is not installed.
    """
    options = {
        "n_workers": 0,
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "protocol": "tcp://",
        "processes": False,
    }
    options |= {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with tempfile.TemporaryDirectory() as folder, LocalCluster(**options) as local:
        address = local.scheduler_address
        processes = [
            subprocess.Popen(
                [sys.executable, "-c", _WORKER, address, str(core)], cwd=folder, stderr=subprocess.DEVNULL
            )
            for core in cores or [""] * workers
        ]
        try:
            with Client(address, set_as_default=False) as client:
                client.wait_for_workers(len(processes), timeout=120)
            yield address, processes
        finally:
            for process in processes:
                process.kill()
                process.wait()
