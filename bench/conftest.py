"""Benchmarks: each figure is a ratio to a peer timed in the same run, printed beside its target."""

import json
import os
import platform
import re
import shutil
from pathlib import Path

import pytest

import ddcjax  # noqa: F401  (turns on 64-bit floats)
from bench import bus_arrays, peer_ruspy

FIGURES = []
TUNING = re.compile(r".*_NUM_THREADS|XLA_FLAGS|JAX_(COMPILATION|PERSISTENT)_CACHE.*")


def pytest_addoption(parser):
    parser.addoption("--iskhakov", type=Path, help="a checkout of github.com/fediskhakov/MPECvsNFXP")
    parser.addoption("--ruspy", type=Path, help="a checkout of github.com/OpenSourceEconomics/ruspy")
    parser.addoption("--jorgensen", type=Path, help="a checkout of github.com/ThomasHJorgensen/Sensitivity")
    parser.addoption("--clubs", type=Path, help="a checkout of github.com/jrblevin/epl-replication")
    parser.addoption("--respy", type=Path, help="a Python interpreter that imports OpenSourceEconomics/respy")
    parser.addoption("--points", type=int, default=10_000, help="the size of the sweeps in test_workloads.py")
    parser.addoption("--figures", type=Path, help="write the figures to this JSON file")


@pytest.fixture(scope="session", autouse=True)
def default_settings():
    if found := sorted(filter(TUNING.fullmatch, os.environ)):
        pytest.exit(f"Benchmarks run with a user's default settings. Unset {', '.join(found)}.", returncode=4)


@pytest.fixture(scope="session")
def points(request):
    return request.config.getoption("--points")


def _checkout(request, option):
    path = request.config.getoption(option)
    if path is None:
        pytest.skip(f"give {option} PATH")
    return path.absolute()  # Following a link would take an interpreter out of its environment.


def _for_octave(request, option):
    path = _checkout(request, option)
    if shutil.which("octave-cli") is None:
        pytest.skip("install Octave")
    return path


@pytest.fixture(scope="session")
def iskhakov_path(request):
    return _for_octave(request, "--iskhakov")


@pytest.fixture(scope="session")
def clubs_path(request):
    return _for_octave(request, "--clubs")


@pytest.fixture(scope="session")
def respy_python(request):
    return _checkout(request, "--respy")


@pytest.fixture(scope="session")
def ruspy_path(request):
    return _checkout(request, "--ruspy")


@pytest.fixture(scope="session")
def jorgensen_path(request):
    return _checkout(request, "--jorgensen")


@pytest.fixture(scope="session")
def public_data():
    if "DDCJAX_DATA" not in os.environ:
        pytest.skip("set DDCJAX_DATA to the folder of public data sets")
    return Path(os.environ["DDCJAX_DATA"])


@pytest.fixture(scope="session")
def figure():
    """Record a figure: figure("sweep, speed over ruspy", 3200.0, "x", at_least=3000)."""

    def record(name, value, unit="", at_least=None, at_most=None):
        FIGURES.append(
            {"name": name, "value": float(value), "unit": unit, "at_least": at_least, "at_most": at_most}
        )

    return record


@pytest.fixture(scope="session")
def ruspy_fits(ruspy_path, public_data):
    return peer_ruspy.warm_fits(ruspy_path, bus_arrays.BETAS[250::500])


@pytest.fixture(scope="session")
def ruspy_seconds_per_fit(ruspy_fits, figure):
    """With BFGS. L-BFGS-B can be quicker, but at low beta it stops at its start and so re-estimates nothing."""
    for method, each in ruspy_fits.seconds.items():
        figure(f"ruspy with {method}, per warm-started fit", 1e3 * each, "ms")
    return ruspy_fits.seconds["BFGS"]


def _verdict(row):
    if row["at_least"] is not None:
        return f"target >= {row['at_least']:g}: " + ("met" if row["value"] >= row["at_least"] else "MISSED")
    if row["at_most"] is not None:
        return f"target <= {row['at_most']:g}: " + ("met" if row["value"] <= row["at_most"] else "MISSED")
    return ""


def pytest_terminal_summary(terminalreporter, config):
    import jax

    devices = jax.local_devices()
    machine = (
        f"{len(devices)} x {devices[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
    terminalreporter.section(f"figures ({machine})")
    for row in FIGURES:
        terminalreporter.line(f"{row['name']:<78} {row['value']:>10.4g} {row['unit']:<4} {_verdict(row)}")
    if config.getoption("--figures"):
        config.getoption("--figures").write_text(
            json.dumps({"machine": machine, "figures": FIGURES}, indent=1)
        )
