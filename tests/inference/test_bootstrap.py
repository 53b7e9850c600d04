import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.inference.replication.prediction import Predictor
from ddcjax.inference.replication.replicates import PointTask
from ddcjax.inference.replication.resampling import Resampler
from ddcjax.models import entry_exit
from tests.inference import examples
from tests.inference.examples import TARGETS, fit_firms, resampled, vector


@pytest.fixture(scope="module")
def draws(fit):
    return dj.bootstrap(fit, TARGETS, replicates=1500, seed=3, errors="cluster")


def assert_same_draws(one, other, rows=slice(None)):
    for name, values in one.value.items():
        np.testing.assert_array_equal(values, other.value[name][rows])


@pytest.mark.parametrize("index", [0, 511, 512, 1499])
def test_a_replicate_is_the_estimate_from_its_resampled_panel(panel, fit, draws, index):
    again = fit_firms(resampled(panel, fit, 3, index))
    theta, moves = vector(again.params), again.problem.statistics()["transitions"]
    np.testing.assert_allclose(vector(draws.value, index), examples.plain_targets(theta, moves), rtol=1e-8)
    errors = vector(again.standard_errors("cluster"))
    np.testing.assert_allclose(vector(draws.value_error, index)[:3], errors, rtol=1e-6)


@pytest.mark.slow
def test_first_stage_probabilities_are_estimated_again(panel):
    fit = fit_firms(panel, dj.CCP)
    draws = dj.bootstrap(fit, replicates=3)
    again = fit_firms(resampled(panel, fit, 0, 2), dj.CCP)
    np.testing.assert_allclose(vector(draws.value, 2), vector(again.params), rtol=1e-8)


def test_the_spread_is_near_the_clustered_error(fit, draws):
    expected = vector(fit.standard_errors("cluster"))
    np.testing.assert_allclose(vector(draws.standard_error)[:3], expected, rtol=0.06)


@pytest.mark.parametrize("replicates", [1, 70, 600])
def test_a_replicate_does_not_depend_on_how_many_there_are(fit, draws, replicates):
    fewer = dj.bootstrap(fit, TARGETS, replicates=replicates, seed=3, errors="cluster")
    assert_same_draws(fewer, draws, slice(replicates))


@pytest.mark.slow
def test_a_replicate_does_not_depend_on_the_size_of_a_block(fit, draws, monkeypatch):
    prepare = PointTask.__init__

    def in_small_blocks(task, reestimator, resampler, start, replicates):
        prepare(task, reestimator, resampler, start, 1)
        task.block = 97

    monkeypatch.setattr(PointTask, "__init__", in_small_blocks)
    other = dj.bootstrap(fit, TARGETS, replicates=700, seed=3, errors="cluster")
    np.testing.assert_allclose(vector(other.value), vector(draws.value, slice(700)), rtol=1e-10)


@given(st.integers(0, 200), st.integers(1, 100), st.sampled_from(["units", "parametric"]))
def test_any_range_of_replicates_draws_the_same_data(fit, first, count, method):
    resampler = Resampler(fit, method, 5, None)
    part, whole = resampler(first, first + count).statistics, resampler(0, 300).statistics
    for name, table in part.items():
        np.testing.assert_array_equal(table, whole[name][first : first + count])
        np.testing.assert_array_equal(table.reshape(count, -1).sum(axis=1), resampler.observed[name].sum())


def test_the_data_depend_on_the_seed_but_not_on_the_kind_of_error():
    unit, period = np.divmod(np.arange(2040), 2)
    state, choice = np.divmod(np.random.default_rng(0).integers(12, size=2040), 2)
    fit = fit_firms(dj.Panel(unit=unit, period=period, state=state, choice=choice))
    plain, clustered, other = (
        Resampler(fit, None, seed, errors)(60, 70).statistics["choices"]
        for seed, errors in ((0, None), (0, "cluster"), (1, None))
    )
    np.testing.assert_array_equal(plain, clustered)
    assert (plain != other).any(axis=(1, 2)).all()


def test_new_data_and_sizes_compile_nothing(panel, fit, draws, caplog):
    other = fit_firms(resampled(panel, fit, 1, 0), beta=0.9)
    with jax.log_compiles():
        dj.bootstrap(other, TARGETS, replicates=9, seed=8, errors="cluster")
    assert "Compiling" not in caplog.text


def test_totals_are_redrawn_from_the_fitted_model(counted_fit):
    observed, resampler = counted_fit.problem.statistics(), Resampler(counted_fit, None, 0, None)
    drawn, visits = resampler(0, 4000).statistics, observed["choices"].sum(axis=1)
    assert resampler.method == "parametric"
    assert (drawn["choices"].sum(axis=2) == visits).all()
    entry = examples.plain_solution(vector(counted_fit.params), observed["transitions"])[1][:, 1]
    spread = np.sqrt(visits * entry * (1 - entry))
    assert (np.abs(drawn["choices"][..., 1].mean(axis=0) - visits * entry) < 4 * spread / np.sqrt(4000)).all()
    np.testing.assert_allclose(drawn["choices"][..., 1].std(axis=0), spread, rtol=0.05)
    np.testing.assert_allclose(drawn["transitions"].mean(axis=0), observed["transitions"], rtol=0.01)


def test_a_parametric_bootstrap_matches_the_delta_method(counted_fit):
    draws = dj.bootstrap(counted_fit, TARGETS, replicates=2000, errors="two-step")
    local = dj.inference.delta_method(counted_fit, TARGETS, errors="two-step")
    np.testing.assert_allclose(vector(draws.centre), vector(draws.estimate), rtol=1e-9)
    np.testing.assert_allclose(vector(draws.standard_error)[:4], vector(local.standard_error)[:4], rtol=0.06)


@pytest.mark.slow
def test_a_parametric_band_is_centred_on_the_estimate_at_each_point(counted_fit):
    draws = dj.bootstrap(counted_fit, TARGETS, replicates=200, grid={"beta": [0.0, 0.95]}, errors="two-step")
    assert draws.centre["slope"][0] != pytest.approx(draws.estimate["slope"][0], rel=1e-6)
    shift = draws.estimate["slope"] - draws.centre["slope"]
    expected = np.quantile(draws.value["slope"], [0.025, 0.975], axis=0) + shift
    np.testing.assert_allclose(draws.interval("slope"), expected)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_three_intervals_follow_their_definitions(draws, level):
    tails, values, estimate = (
        [(1 - level) / 2, (1 + level) / 2],
        draws.value["welfare"],
        draws.estimate["welfare"],
    )
    ends = np.quantile(values, tails)
    ratios = np.quantile((values - estimate) / draws.value_error["welfare"], tails)
    expected = {
        "percentile": ends,
        "basic": 2 * estimate - ends[::-1],
        "studentised": estimate - draws.estimate_error["welfare"] * ratios[::-1],
    }
    for kind, interval in expected.items():
        np.testing.assert_allclose(draws.interval("welfare", level, kind), interval)


@pytest.fixture(scope="module")
def bands(fit):
    betas = np.random.default_rng(0).permutation(np.linspace(0, 0.99, 150))
    return dj.bootstrap(fit, TARGETS, replicates=100, seed=3, grid={"beta": betas}, errors="cluster")


@pytest.mark.parametrize(("index", "point"), [(0, 0), (37, 80), (99, 149)])
def test_a_point_of_a_band_is_the_estimate_from_that_panel_at_that_beta(panel, fit, bands, index, point):
    beta = bands.grid["beta"][point]
    again = fit_firms(resampled(panel, fit, 3, index), beta=beta)
    np.testing.assert_allclose(vector(bands.value, (index, point))[:3], vector(again.params), rtol=1e-8)
    observed = fit_firms(panel, beta=beta)
    np.testing.assert_allclose(vector(bands.estimate, point)[:3], vector(observed.params), rtol=1e-8)


@pytest.mark.slow
def test_a_grid_of_two_parameters_keeps_its_axes(panel, fit):
    grid = {"exit_cost": [0.3, 0.0], "beta": [0.9, 0.5, 0.7]}
    draws = dj.bootstrap(fit, TARGETS, replicates=2, grid=grid, errors="cluster")
    again = fit_firms(resampled(panel, fit, 0, 1), exit_cost=0.3, beta=0.7)
    np.testing.assert_allclose(vector(draws.value, (1, 0, 2))[:3], vector(again.params), rtol=1e-8)
    assert draws.to_frame().loc[(1, 0.3, 0.7), "slope"] == draws.value["slope"][1, 0, 2]
    with pytest.raises(dj.InputError, match="one parameter"):
        draws.plot()


def test_a_uniform_band_holds_whole_paths(bands):
    paths = np.random.default_rng(0).standard_normal((4000, 150)).cumsum(axis=1)
    zero = {"walk": np.zeros(150)}
    walks = dataclasses.replace(bands, value={"walk": paths}, estimate=zero, centre=zero)
    held = {}
    for uniform in (False, True):
        lower, upper = walks.interval("walk", 0.9, uniform=uniform)
        held[uniform] = ((paths >= lower - 1e-12) & (paths <= upper + 1e-12)).all(axis=1).mean()
    assert held[False] < 0.6
    assert held[True] == pytest.approx(0.9, abs=0.01)


def test_failed_replicates_are_flagged_and_counted():
    """Where no firm that is drawn ever leaves the market, the entry cost has no finite estimate."""
    panel = entry_exit.simulate({"entry_cost": 4.0}, units=examples.UNITS, periods=examples.PERIODS, levels=3)
    choice = np.maximum.accumulate(panel.choice.reshape(examples.UNITS, -1), axis=1)
    choice[:3] = [1, 0] * (examples.PERIODS // 2)
    state = panel.state % 3 + 3 * np.pad(choice[:, :-1], ((0, 0), (1, 0))).ravel()
    fit = fit_firms(dj.Panel(unit=panel.unit, period=panel.period, state=state, choice=choice.ravel()))
    hopeless = ~Resampler(fit, None, 0, "cluster")(0, 100).statistics["units"][:, :3].any(axis=1)
    assert hopeless.any()
    with pytest.warns(dj.ConvergenceWarning, match=f"{hopeless.sum()} of 100 replicates"):
        draws = dj.bootstrap(fit, TARGETS, replicates=100, errors="cluster")
    np.testing.assert_array_equal(draws.converged, ~hopeless)
    np.testing.assert_array_equal(np.isnan(draws.value["welfare"]), hopeless)
    np.testing.assert_allclose(
        draws.interval("slope"), np.quantile(draws.value["slope"][~hopeless], [0.025, 0.975])
    )
    assert f"{hopeless.sum()} of 100 replicates did not converge" in str(draws)


def test_a_store_and_an_executor_change_nothing(fit, draws, tmp_path, monkeypatch):
    options = {"replicates": 1500, "errors": "cluster", "store": tmp_path / "run.h5"}
    with ThreadPoolExecutor(2) as pool:
        assert_same_draws(dj.bootstrap(fit, TARGETS, seed=3, executor=pool, **options), draws)
    monkeypatch.setattr(PointTask, "__call__", lambda *_: pytest.fail("A stored block was computed again."))
    assert_same_draws(dj.bootstrap(fit, TARGETS, seed=3, **options), draws)
    with pytest.raises(dj.InputError, match="run.h5"):
        dj.bootstrap(fit, TARGETS, seed=4, **options)


def test_gmm_resamples_its_rows(mean_fit):
    draws = dj.bootstrap(mean_fit, replicates=50)
    times = Resampler(mean_fit, None, 0, None)(0, 50).statistics["units"]
    np.testing.assert_allclose(draws.value["mean"], times @ examples.mean_rows(0) / examples.ROWS)
    assert list(draws.summary().index) == ["mean[0]", "mean[1]"]
    with pytest.raises(dj.InputError, match="only redraw its units"):
        dj.bootstrap(mean_fit, method="parametric")


def test_uncertain_fixed_parameters_are_redrawn():
    problem = dj.GMM(lambda p: p["a"] - 2 * p["b"] - 1, covariance=[0.09], fixed_covariance={"b": 0.04})
    fit = dj.estimate(problem, {"a": 0.0}, {"b": 1.0})
    targets = {"sum": lambda p: p["a"] + p["b"]}
    expected = [np.sqrt(0.09 + 4 * 0.04), np.sqrt(0.09 + 9 * 0.04)]
    np.testing.assert_allclose(vector(dj.inference.delta_method(fit, targets).standard_error), expected)
    np.testing.assert_allclose(
        vector(dj.bootstrap(fit, targets, replicates=4000).standard_error), expected, 0.04
    )


def test_the_predictor_learns_a_polynomial_of_the_data():
    data = np.random.default_rng(0).standard_normal((600, 3))
    estimate = data @ [1.0, 2.0, 0.0]
    starts = np.column_stack([estimate, estimate**3 + data[:, 2]])
    found = {"start": starts, "converged": np.ones(600, bool), "at_bound": np.zeros(600, bool)}
    predictor = Predictor.of({"table": data}, found, 1)
    np.testing.assert_allclose(predictor({"table": data[:9]})[0], starts[:9], atol=1e-4)
    assert Predictor.of({"table": data}, found | {"at_bound": estimate < 0}, 1) is None


def test_results_print_plot_and_survive_a_file(draws, bands, tmp_path):
    for result in (draws, bands):
        dj.save(result, tmp_path / "draws.h5")
        loaded = dj.load(tmp_path / "draws.h5")
        assert str(loaded) == str(result)
        assert loaded.to_frame().equals(result.to_frame())
        assert [axes.get_title() for axes in loaded.plot().axes] == list(result.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be"),
        ({"replicates": 10**11}, "GB"),
        ({"seed": -1}, "seed must be"),
        ({"method": "unit"}, "Did you mean 'units'"),
        ({"method": "units"}, "not totals"),
        ({"errors": "cluster"}, "not totals"),
        ({"grid": {"slope": [1.0]}}, "is estimated"),
        ({"grid": {"beta": [1.0]}}, "beta"),
    ],
)
def test_bad_input(counted_fit, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.bootstrap(counted_fit, **options)


def test_bad_requests_for_an_interval(draws):
    with pytest.raises(dj.InputError, match="level must be"):
        draws.interval("slope", 95)
    with pytest.raises(dj.InputError, match="Did you mean 'welfare'"):
        draws.interval("wellfare")
    with pytest.raises(dj.InputError, match="errors="):
        dataclasses.replace(draws, value_error=None).interval("slope", kind="studentised")
