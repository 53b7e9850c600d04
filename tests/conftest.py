import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import ddcjax  # noqa: F401  (turns on 64-bit floats)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
