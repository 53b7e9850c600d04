"""Making ddcjax choose as it would for a GPU, while the programs still run on the CPU."""

from contextlib import contextmanager
from unittest.mock import Mock, patch

import jax

from ddcjax.runtime.parallel import devices


def gpus(*gigabytes):
    reports = [size and {"bytes_limit": size * 1e9} for size in gigabytes]
    return [
        Mock(platform="gpu", id=index, device_kind="mock", memory_stats=Mock(return_value=report))
        for index, report in enumerate(reports)
    ]


@contextmanager
def as_if_on_a_gpu(gigabytes=60):
    """By default JAX has three quarters of an 80 GB card."""
    found = gpus(gigabytes)
    # JAX knows nothing of the pretence, and would reuse what it traced for the CPU.
    jax.clear_caches()
    try:
        with (
            patch.object(jax, "default_backend", lambda: "gpu"),
            patch.object(devices, "devices", lambda: found),
        ):
            yield
    finally:
        jax.clear_caches()
