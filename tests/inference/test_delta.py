import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from tests.inference import examples
from tests.inference.examples import TARGETS, vector


def differences(function, at, step):
    return np.column_stack([function(at + move) - function(at - move) for move in step * np.eye(len(at))]) / (
        2 * step
    )


@pytest.fixture(scope="module")
def slopes(fit):
    """The targets' slopes in the estimates, and their total slopes in each count, all in plain NumPy."""
    theta, tables = vector(fit.params), fit.problem.statistics()
    counts = np.concatenate([tables["choices"].ravel(), tables["transitions"].ravel()])

    def score(theta, counts):
        def logs(theta):
            return np.log(examples.plain_solution(theta, counts[12:])[1]).ravel()

        return counts[:12] @ differences(logs, theta, 2e-4)

    response = -np.linalg.solve(
        differences(lambda each: score(each, counts), theta, 3e-4),
        differences(lambda each: score(theta, each), counts, 0.03),
    )
    in_estimates = differences(lambda each: examples.plain_targets(each, counts[12:]), theta, 1e-5)
    direct = differences(lambda each: examples.plain_targets(theta, each[12:]), counts, 0.01)
    return in_estimates, in_estimates @ response + direct, counts


def test_known_transitions_leave_only_the_estimates_error(fit, slopes):
    found = dj.inference.delta_method(fit, TARGETS)
    expected = examples.plain_targets(vector(fit.params), slopes[2][12:])
    np.testing.assert_allclose(vector(found.value), expected, rtol=1e-10)
    np.testing.assert_allclose(found.covariance, slopes[0] @ fit.covariance() @ slopes[0].T, rtol=1e-6)


@pytest.mark.parametrize("errors", ["two-step", "sandwich", "cluster"])
def test_estimated_transitions_move_a_target_directly_too(fit, slopes, errors):
    in_estimates, total, counts = slopes
    by_unit = np.hstack([table.by_unit.toarray() for table in fit.problem.sample().tables.values()]) @ total.T
    expected = {
        "two-step": in_estimates @ fit.covariance() @ in_estimates.T
        + (total * counts)[:, 12:] @ total[:, 12:].T,
        "sandwich": total * counts @ total.T,
        "cluster": by_unit.T @ by_unit * examples.UNITS / (examples.UNITS - 1),
    }[errors]
    found = dj.inference.delta_method(fit, TARGETS, errors=errors)
    np.testing.assert_allclose(found.covariance, expected, rtol=5e-5)
    assert found.covariance[3, 3] != pytest.approx(
        in_estimates[3] @ fit.covariance(errors) @ in_estimates[3], 1e-3
    )


def test_without_targets_it_is_the_fit(mean_fit):
    found, rows = dj.inference.delta_method(mean_fit), examples.mean_rows(0)
    margin = 1.6448536269514722 * rows.std(axis=0) / np.sqrt(len(rows))
    np.testing.assert_allclose(found.interval("mean", 0.9), rows.mean(axis=0) + [-margin, margin])


def test_an_undefined_target_is_never_silent(mean_fit):
    with pytest.raises(dj.ConvergenceError, match="not finite"):
        dj.inference.delta_method(mean_fit, lambda p: jnp.log(-p["mean"][0]))
    with pytest.warns(dj.ValidityWarning, match="no standard error .* for root:"):
        found = dj.inference.delta_method(mean_fit, {"root": lambda p: jnp.sqrt(p["mean"][0] - p["mean"][0])})
    assert np.isfinite(found.standard_error["mean"]).all()


def test_it_prints_plots_and_survives_a_file(fit, mean_fit, tmp_path):
    for found in (dj.inference.delta_method(fit, TARGETS), dj.inference.delta_method(mean_fit)):
        dj.save(found, tmp_path / "delta.h5")
        loaded = dj.load(tmp_path / "delta.h5")
        assert str(loaded) == str(found)
        assert [axes.get_title() for axes in loaded.plot().axes] == list(found.value)
