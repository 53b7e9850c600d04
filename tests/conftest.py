import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import ddcjax  # noqa: F401  (turns on 64-bit floats)

# XLA then compiles in less processor time. Later versions do not know the first flag.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
# Tracing leaves many lasting objects, which the collector would search again and again.
gc.set_threshold(50_000)

# These tests spend their time compiling small programs, not running them.
BARELY_OPTIMISED = ("calibration", "dynamic", "estimation", "games", "inference", "runtime", "test_docs.py")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "optimised: the test runs long enough to repay the compiler's effort")
    config.addinivalue_line("markers", "a100: needs JAX's CUDA plugin, but no GPU; .ci/newest runs these")
    # xdist would leave files with few tests to the end, and those are the slowest.
    config.option.loadscopereorder = False
    # The workers and their child processes share compiled programs, for this run alone.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"


def pytest_collection_modifyitems(config, items):
    """The tests for an A100 run only by name. The longest file starts first, so that the workers end together."""
    if "a100" not in config.option.markexpr:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("a100")])
        items[:] = [item for item in items if not item.get_closest_marker("a100")]
    items.sort(key=lambda item: item.path.name != "test_docs.py")


def pytest_sessionfinish():
    # Collecting every trace on the way out takes so long that xdist interrupts the worker.
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    import jax

    barely = item.path.relative_to(Path(__file__).parent).parts[
        0
    ] in BARELY_OPTIMISED and not item.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", barely)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets."""
    if "DDCJAX_DATA" not in os.environ:
        pytest.skip("set DDCJAX_DATA to the folder of public data sets")
    return Path(os.environ["DDCJAX_DATA"])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"CI runs every test, but this one was skipped: {report.longrepr}"
    return report
