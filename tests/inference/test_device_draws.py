"""Draws made in compiled code have the distributions that the sampling designs state."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.sparse import csr_array

import ddcjax as dj
from ddcjax.estimation.sampling.draws import Multinomial, Units
from ddcjax.inference.replication import resampling
from ddcjax.inference.replication.resampling import Resampler
from tests.inference import examples

COUNT = 4000


def drawn(draw, count=COUNT):
    found = resampling._on_device([draw.on_device()], np.array([0, 1], np.uint32), np.arange(count))
    return {name: np.asarray(each) for name, each in found.items()}


def assert_moments(draws, mean, covariance):
    """Means and covariances are within five of their standard errors."""
    draws, scale = draws.reshape(len(draws), -1) - np.ravel(mean), np.sqrt(np.diag(covariance) / len(draws))
    assert (np.abs(draws.mean(axis=0)) <= 5 * scale).all()
    products = draws[:, :, None] * draws[:, None]
    assert (np.abs(products.mean(axis=0) - covariance) <= 5 * products.std(axis=0) / len(draws) ** 0.5).all()


def assert_binomial(draws, trials, chance):
    """The Kolmogorov distance is below its 1e-4 critical value, which is conservative for whole numbers."""
    values = np.unique([draws - 1, draws])
    shares = np.searchsorted(np.sort(draws), values, side="right") / len(draws)
    assert np.abs(shares - stats.binom.cdf(values, trials, chance)).max() < stats.kstwo.isf(1e-4, len(draws))


def test_rows_of_a_table_are_multinomial():
    table = np.array(
        [[3, 0, 1, 2], [0, 0, 0, 0], [0, 9, 0, 0], [4e9, 3, 1e9, 0], [40, 25, 30, 5], [0, 0, 1, 1]]
    )
    found = drawn(Multinomial("moves", dj.Counts(table.reshape(2, 3, 4))))["moves"].reshape(COUNT, 6, 4)
    assert (found.sum(axis=2) == table.sum(axis=1)).all() and not found[:, table == 0].any()
    for row, cell in np.argwhere(table):
        assert_binomial(found[:, row, cell], table[row].sum(), table[row, cell] / table[row].sum())
    assert_moments(found[:, 4], table[4], np.diag(table[4]) - np.outer(table[4], table[4]) / 100)


@pytest.mark.parametrize("filled", [0.04, 0.9])
def test_units_are_drawn_with_replacement(filled):
    rng = np.random.default_rng(0)
    rows = rng.exponential(size=(30, 12)) * (rng.random((30, 12)) < filled)
    found = drawn(Units(30, {"table": dj.Counts(rows.sum(axis=0).reshape(3, 4), csr_array(rows))}, True))
    np.testing.assert_allclose(found["table"], (found["units"] @ rows).reshape(-1, 3, 4), rtol=1e-13)
    assert (found["units"].sum(axis=1) == 30).all()
    assert_moments(found["units"], np.ones(30), np.eye(30) - 1 / 30)
    assert_binomial(found["units"][:, -1], 30, 1 / 30)


def test_moments_and_uncertain_fixed_parameters_are_independent_normals():
    spread = np.array([[0.09, 0.03], [0.03, 0.04]])
    problem = dj.GMM(lambda p: p["a"] - p["b"], covariance=spread, fixed_covariance={"b": 0.25})
    fit = dj.estimate(problem, {"a": [0.0, 0.0]}, {"b": 1.0})
    statistics, shift = Resampler(fit, None, 0, None, "device")(0, COUNT)
    both = np.column_stack([statistics["shift"], shift])
    assert_moments(both, np.zeros(3), np.pad(spread, (0, 1)) + np.diag([0, 0, 0.25]))
    assert stats.kstest(shift[:, 0] / 0.5, "norm").pvalue > 1e-4


@pytest.mark.parametrize("method", ["units", pytest.param("parametric", marks=pytest.mark.slow)])
def test_a_panel_is_redrawn_as_on_the_host_and_by_position_alone(fit, method, monkeypatch):
    host, device = (
        Resampler(fit, method, 2**70, None, each)(0, COUNT).statistics for each in resampling.DRAWS
    )
    monkeypatch.setattr(resampling, "_MOST_PER_CALL", 7)
    part = pickle.loads(pickle.dumps(Resampler(fit, method, 2**70, None, "device")))(250, 262).statistics
    other = Resampler(fit, method, 1, None, "device")(250, 262).statistics
    assert host.keys() == device.keys()
    for name, table in device.items():
        np.testing.assert_array_equal(part[name], table[250:262])
        assert (other[name] != part[name]).reshape(12, -1).any(axis=1).all()
        cells = (each.reshape(COUNT, -1) for each in (table, host[name]))
        assert stats.ks_2samp(*cells, method="asymp").pvalue.min() > 1e-4


def test_a_bootstrap_estimates_from_those_draws_and_keeps_its_own_store(mean_fit, tmp_path):
    options = {"replicates": 50, "store": tmp_path / "run.h5"}
    found = dj.bootstrap(mean_fit, draws="device", **options)
    times = Resampler(mean_fit, None, 0, None, "device")(0, 50).statistics["units"]
    np.testing.assert_allclose(found.value["mean"], times @ examples.mean_rows(0) / examples.ROWS)
    dj.save(found, tmp_path / "result.h5")
    assert dj.load(tmp_path / "result.h5").draws == "device"
    with pytest.raises(dj.InputError, match="run.h5"):
        dj.bootstrap(mean_fit, **options)
    with pytest.raises(dj.InputError, match="device"):
        dj.bootstrap(mean_fit, draws="gpu")
