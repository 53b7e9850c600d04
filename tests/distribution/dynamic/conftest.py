import pytest

import ddcjax as dj
from tests.distribution.dynamic import machines


@pytest.fixture(scope="session")
def machine_fit():
    return machines.fit()


@pytest.fixture(scope="session")
def machine_bounds(machine_fit):
    return dj.distribution_bounds(machine_fit, machines.WELFARE, [0.01, 0.3])
