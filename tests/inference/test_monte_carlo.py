import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.inference.replication.synthetic import Simulator
from ddcjax.models import entry_exit
from tests.inference import examples
from tests.inference.examples import TARGETS, vector

DESIGN = {"units": examples.UNITS, "periods": examples.PERIODS, "errors": "two-step"}


def simulated(model, params, index, seed=0):
    key = jax.random.fold_in(jax.random.key(seed), index)
    return dj.simulate(model, params, units=examples.UNITS, periods=examples.PERIODS, seed=key)


@pytest.fixture(scope="module")
def study(fit):
    return dj.monte_carlo(fit, TARGETS, truth=entry_exit.TRUTH, **DESIGN)


def test_nfxp_recovers_the_truth_and_covers_it(study):
    assert study.converged.all()
    for name in entry_exit.TRUTH:
        assert abs(study.bias[name]) < 0.12 * study.spread[name]
        assert study.mean_standard_error[name] == pytest.approx(study.spread[name], rel=0.07)
        assert 0.93 <= study.coverage()[name] <= 0.97


def test_true_targets_come_from_the_true_model(fit, study):
    expected = examples.plain_targets(np.array([-0.5, 0.2, 1.0]), fit.problem.statistics()["transitions"])
    np.testing.assert_allclose(vector(study.truth), expected, rtol=1e-10)


@pytest.mark.parametrize("index", [0, 999])
def test_a_data_set_gives_what_simulate_and_estimate_give(fit, study, index):
    again = examples.fit_firms(simulated(fit.problem.model, fit.fixed | entry_exit.TRUTH, index))
    np.testing.assert_allclose(vector(study.value, index)[:3], vector(again.params), rtol=1e-8)
    errors = vector(again.standard_errors("two-step"))
    np.testing.assert_allclose(vector(study.value_error, index)[:3], errors, rtol=1e-6)


def test_the_estimator_keeps_its_own_fixed_values(fit):
    study = dj.monte_carlo(fit, TARGETS, truth={"beta": 0.0}, datasets=2, seed=7, **DESIGN)
    again = examples.fit_firms(simulated(fit.problem.model, fit.all_params | {"beta": 0.0}, 1, seed=7))
    np.testing.assert_allclose(vector(study.value, 1)[:3], vector(again.params), rtol=1e-8)


def test_moves_are_counted_as_a_panel_counts_them(fit):
    """With a reset, a last state that cuts steps short, and a terminal action."""

    def problem(moves, data):
        actions = ("keep", "renew", "leave")
        transitions = dj.transitions.increments(moves, 5, actions, reset="renew")
        model = dj.Model(
            lambda p: p["a"] * np.tile([0, -1, -3.0], (5, 1)), transitions, actions, terminal="leave"
        )
        return dj.NFXP(model, data)

    template, params = problem([3, 4, 2], np.ones((5, 3))), {"a": 1.0, "beta": 0.5}
    fit = dataclasses.replace(fit, problem=template, params=params, fixed={}, program="")
    found = Simulator(fit, params, examples.UNITS, examples.PERIODS, 0, 0)(3, 4)
    panel = simulated(template.model, params, 3)
    assert len(panel) < examples.UNITS * examples.PERIODS
    for name, table in problem(panel, panel).statistics().items():
        np.testing.assert_array_equal(found[name][0], table)


def test_a_data_set_depends_on_its_seed_and_position_alone(fit, study, tmp_path):
    options = DESIGN | {"datasets": 150, "store": tmp_path / "run.h5"}
    with ThreadPoolExecutor(2) as pool:
        fewer = dj.monte_carlo(fit, TARGETS, truth=entry_exit.TRUTH, executor=pool, **options)
    np.testing.assert_array_equal(vector(fewer.value), vector(study.value, slice(150)))
    with pytest.raises(dj.InputError, match="run.h5"):
        dj.monte_carlo(fit, TARGETS, truth=entry_exit.TRUTH, initial=1, **options)


def test_any_estimator_runs_on_drawn_data_and_failures_are_counted(mean_fit):
    seeds = []

    def draw(seed):
        seeds.append(seed)
        return (
            examples.mean_problem(seed)
            if seed % 3
            else dj.GMM(lambda p, rows: rows + 0 * p["mean"], data=examples.mean_rows(0))
        )

    with pytest.warns(dj.ConvergenceWarning, match="of 4 data sets did not converge"):
        study = dj.monte_carlo(mean_fit, draw=draw, truth={"mean": examples.MEANS}, datasets=4, seed=1)
    rows = np.array([examples.mean_rows(seed) * (1 if seed % 3 else np.nan) for seed in seeds[-4:]])
    assert 0 < study.converged.sum() < 4
    np.testing.assert_allclose(study.value["mean"], rows.mean(axis=1))
    np.testing.assert_allclose(study.value_error["mean"], rows.std(axis=1) / np.sqrt(examples.ROWS))


def test_a_fault_in_every_data_set_is_raised(mean_fit):
    def draw(seed):
        return dj.GMM(lambda p, rows: rows - p["average"], data=examples.mean_rows(seed))

    with pytest.raises(dj.InputError, match="'average'"):
        dj.monte_carlo(mean_fit, draw=draw, datasets=2)


def test_the_summary_by_hand(study):
    small = dataclasses.replace(
        study,
        value={"a": np.array([1.0, 2.0, 6.0, np.nan])},
        value_error={"a": np.array([1.0, np.nan, 2.0, np.nan])},
        truth={"a": 2.0},
        converged=np.array([True, True, True, False]),
        at_bound=np.array([False, True, False, False]),
    )
    np.testing.assert_allclose(small.summary().loc["a"], [2, 1, np.sqrt(7), np.sqrt(17 / 3), 1.5, 0.5])
    assert small.coverage(0.99)["a"] == 1
    assert "a has no standard error in 1 data sets" in str(small)


def test_it_prints_plots_and_survives_a_file(study, tmp_path):
    dj.save(study, tmp_path / "study.h5")
    loaded = dj.load(tmp_path / "study.h5")
    assert str(loaded) == str(study)
    np.testing.assert_array_equal(loaded.to_frame()["std. error", "slope"], study.value_error["slope"])
    assert [axes.get_title() for axes in loaded.plot("welfare").axes] == ["welfare"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give units and periods"),
        ({"units": 5, "draw": examples.mean_problem}, "one of the two"),
        ({"units": 5}, "periods must be"),
        ({"units": 5, "periods": 1}, "at least 2"),
        (DESIGN | {"errors": "cluster"}, "kept as totals"),
        (DESIGN | {"truth": {"slop": 1}}, "Did you mean 'slope'"),
        (DESIGN | {"truth": {"slope": [1, 2]}}, "shape"),
        (DESIGN | {"truth": {"beta": 1}}, "beta"),
        (DESIGN | {"initial": 9}, "initial must be"),
        ({"draw": 3}, "draw must be a function"),
        ({"draw": examples.mean_rows}, "must return an estimator"),
        ({"draw": examples.mean_problem}, "one estimator for both"),
    ],
)
def test_bad_input(fit, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.monte_carlo(fit, **options)


def test_panels_need_a_dynamic_model(mean_fit):
    with pytest.raises(dj.InputError, match="Give draw="):
        dj.monte_carlo(mean_fit, units=5, periods=5)
