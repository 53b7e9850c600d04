import os
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import ddcjax  # noqa: F401  (turns on 64-bit floats)

# These emitters of XLA compile in less time. Later versions do not know the flag.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

# The tests in these folders spend their time compiling small programs, not running them.
BARELY_OPTIMISED = ("dynamic", "estimation", "inference", "runtime")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def compiler_effort(request):
    import jax

    jax.config.update("jax_disable_most_optimizations", request.path.parent.name in BARELY_OPTIMISED)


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
