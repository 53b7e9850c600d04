"""Rust (1987), Table IX, and Lau (2024), Table 1. Each figure is held to the digits that are given."""

from decimal import Decimal

import numpy as np
import pytest

import ddcjax as dj
from ddcjax.models import bus
from tests import plain

# beta, RC, MC, P, W, and the elasticities of the last four in beta.
LAU = """
0 7.713426 71.621505 0.128747 0.308903 0.00000 0.00000 0.00000 0.00000
0.7 7.810275 22.632217 0.110310 0.304958 0.04925 -2.15438 -0.39851 0.00393
0.8 7.895227 15.683792 0.102442 0.306607 0.13145 -3.53289 -0.77173 0.11114
0.85 7.981923 12.229340 0.096757 0.310350 0.24554 -4.78781 -1.15060 0.33177
0.9 8.150559 8.800492 0.089009 0.321797 0.53978 -6.97298 -1.85624 1.12652
0.95 8.571583 5.429173 0.077764 0.372611 1.56623 -11.5974 -3.35455 5.93657
0.99 9.639519 2.872427 0.064484 0.926820 4.89336 -20.7115 -6.17550 76.9667
0.999 10.147193 2.345192 0.060687 7.479993 6.541 -24.235 -7.271 973.50
0.9999 10.208034 2.294161 0.060288 73.08895 6.74 -24.62 -7.39 9973.1
"""
ROWS = [line.split() for line in LAU.strip().splitlines()]
SUBSIDY = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
TARGETS = {"P": SUBSIDY.choice_probability(state=89, action="replace"), "W": SUBSIDY.welfare_change()}


def assert_rounds_to(found, printed, units=0.5):
    for number, text in zip(found, printed, strict=True):
        assert abs(number - float(text)) <= units * 10.0 ** Decimal(text).as_tuple().exponent, (number, text)


def columns(result):
    return list(result.value.values()), [each["beta"] for each in result.elasticity.values()]


@pytest.fixture(scope="module")
def path():
    return dj.sweep(bus.fit(), {"beta": np.arange(10_000) / 1e4}, TARGETS)


@pytest.mark.parametrize(
    ("groups", "beta", "printed"),
    [
        ([4], 0.9999, "10.074942 2.293093 -163.584284 1.581529 0.638278"),
        ([4], 0.0, "7.635783 71.513313 -165.458522 0.719688 13.777894"),
        ([1, 2, 3, 4], 0.9999, "9.755751 2.627632 -300.250288 1.226545 0.617325"),
        ([1, 2, 3, 4], 0.0, "7.305572 70.277059 -306.641085 0.506692 10.750033"),
    ],
)
def test_rust_table_ix(groups, beta, printed):
    fit = bus.fit(groups, "rust", beta=beta)
    found = [*fit.params.values(), fit.log_likelihood, *fit.standard_errors("opg").values()]
    assert_rounds_to(found, printed.split())


@pytest.mark.parametrize(
    ("cost", "printed"),
    [
        ("square_root", "-163.390005 11.429955 3.230893"),
        ("quadratic", "-163.402264 11.48144 476.3495 -2.314619"),
        ("hyperbolic", "-165.114275"),
    ],
)
def test_other_cost_functions(cost, printed):
    fit, printed = bus.fit([4], "rust", cost=cost), printed.split()
    assert_rounds_to([fit.log_likelihood, *fit.params.values()][: len(printed)], printed)


def test_the_cubic_fits_at_least_as_well_as_the_quadratic():
    assert bus.fit([4], "rust", cost="cubic").log_likelihood > -163.402264


def plain_row(beta, start):
    """RC, MC, P and W, by plain NumPy."""
    choices, increments = bus.counts()
    transitions, features = plain.bus_transitions(increments.total, "lau"), np.zeros((90, 2, 2))
    features[:, 1, 0], features[:, 0, 1] = -1, -1e-3 * np.arange(1, 91)
    theta = plain.estimate(features, transitions, beta, choices.total, start)
    before, after = (plain.solve(features @ each, transitions, beta) for each in (theta, theta * [1, 0.9]))
    return np.array([*theta, after[1][89, 1], np.mean(after[0] - before[0])])


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_lau_table_1(row, path):
    beta = float(row[0])
    local = dj.sensitivity(bus.fit(beta=beta), TARGETS)
    values, elasticities = (np.array(each) for each in columns(local))
    assert_rounds_to(values, row[1:5])
    # The table's elasticities are coarse finite differences, so a finer one settles their last digit.
    assert_rounds_to(elasticities, row[5:], units=1)
    slopes = plain.derivative(lambda each: plain_row(each, values[:2]), beta, 0.01 * min(1 - beta, 0.1))
    np.testing.assert_allclose(elasticities, slopes * beta / values, rtol=1e-5)
    on_path = np.array(columns(path))[..., round(beta * 1e4)]
    np.testing.assert_allclose(on_path, [values, elasticities], rtol=1e-7)


def test_lau_errors_along_the_sweep(path):
    assert path.converged.all()
    assert_rounds_to([path.standard_error[name][-1] for name in ("RC", "MC")], ["1.381", "0.553"])


def test_lau_outer_product_errors():
    assert_rounds_to(bus.fit().standard_errors("opg").values(), ["1.617602", "0.638395"])


@pytest.mark.parametrize("convention", bus.CONVENTIONS)
@pytest.mark.parametrize("group", [1, 2, 3, 4])
def test_the_bundled_counts_are_those_of_rusts_files(public_data, group, convention):
    bundled, read = (bus.counts([group], convention, data=data) for data in (None, public_data / "rust"))
    np.testing.assert_array_equal(bundled[0].total, read[0].total)
    np.testing.assert_array_equal(np.trim_zeros(bundled[1].total, "b"), read[1].total)


@pytest.mark.parametrize("start", [(0, 0), (100, 100), (-20, 500), (1000, -300), (1e-8, 1e4)])
def test_poor_starts_reach_the_same_estimate(start):
    choices, increments = bus.counts()
    fit = dj.estimate(
        dj.NFXP(bus.model(increments), choices), {"RC": start[0], "MC": start[1]}, {"beta": 0.9999}
    )
    assert_rounds_to(fit.params.values(), ROWS[-1][1:3])
