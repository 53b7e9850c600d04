import pytest

import ddcjax as dj
from ddcjax.models import entry_exit
from tests.inference import examples


@pytest.fixture(scope="package")
def panel():
    return entry_exit.simulate(units=examples.UNITS, periods=examples.PERIODS, levels=examples.LEVELS)


@pytest.fixture(scope="package")
def fit(panel):
    return examples.fit_firms(panel)


@pytest.fixture(scope="package")
def counted_fit(fit):
    """The same fit, from totals alone."""
    tables = fit.problem.statistics()
    model = entry_exit.model(dj.Counts(tables["transitions"][0]), levels=examples.LEVELS)
    return dj.estimate(dj.NFXP(model, tables["choices"]), entry_exit.START, entry_exit.FIXED)


@pytest.fixture(scope="package")
def mean_fit():
    return dj.estimate(examples.mean_problem(0), {"mean": [0.0, 0.0]})
