import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.inference import compare, goodness_of_fit
from tests.inference import examples
from tests.inference.examples import vector


def test_predicted_choices_are_the_sum_over_rows(panel, fit):
    moves = fit.problem.statistics()["transitions"]
    entry = examples.plain_solution(vector(fit.params), moves)[1][panel.state, 1]
    table = goodness_of_fit(fit, groups=["was out"] * 3 + ["was in"] * 3).summary()
    assert list(table.index) == [("in", "was out"), ("in", "was in")]
    for (_, row), rows in zip(table.iterrows(), (panel.state < 3, panel.state >= 3), strict=True):
        observed, predicted = panel.choice[rows].sum(), entry[rows].sum()
        residual = (observed - predicted) / np.sqrt(entry[rows] @ (1 - entry[rows]))
        expected = [rows.sum(), observed, predicted, observed / rows.sum(), predicted / rows.sum(), residual]
        np.testing.assert_allclose(row, expected, rtol=1e-9, atol=1e-9)


@settings(max_examples=8)
@given(st.integers(1, 8))
def test_grouping_loses_no_choice(panel, fit, groups):
    found = goodness_of_fit(fit, groups=groups)
    assert len(found.groups) == min(groups, 6)
    assert [found.observed.sum(), found.predicted.sum()] == pytest.approx([len(panel)] * 2)


def test_states_that_are_never_visited_are_left_out(counted_fit):
    problem = counted_fit.problem
    counts = problem.counts * np.array([0, 1, 1, 0, 1, 1])[:, None]
    fit = dj.estimate(dj.NFXP(problem.model, counts), counted_fit.params, counted_fit.fixed)
    assert goodness_of_fit(fit).groups == ("1", "2", "4", "5")
    assert goodness_of_fit(fit, groups=2).groups == ("1 to 3", "4 to 5")


@pytest.mark.parametrize("groups", [0, 2.5, "size", [1, 2], [1, 1, 1, 2, 2, None]])
def test_bad_groups(fit, groups):
    with pytest.raises(dj.InputError, match="groups must be"):
        goodness_of_fit(fit, groups=groups)


def test_a_table_of_fit_needs_choices(mean_fit):
    with pytest.raises(dj.InputError, match="dynamic model"):
        goodness_of_fit(mean_fit)


def test_fits_line_up_by_parameter(fit, mean_fit):
    table = compare({"firms_50%": fit, "means": mean_fit}, errors="sandwich")
    frame = table.to_frame()
    assert list(frame.index) == [*fit.labels, "mean[0]", "mean[1]", "exit_cost", "beta"]
    np.testing.assert_array_equal(frame["firms_50%"].loc[fit.labels], fit.to_frame("sandwich"))
    np.testing.assert_array_equal(frame["means"].dropna(), mean_fit.to_frame())
    text = table.summary(digits=3).to_numpy().tolist()
    assert text[4:6] == [
        [f"{fit.params['entry_cost']:#.3g}", ""],
        [f"({fit.standard_errors('sandwich')['entry_cost']:#.3g})", ""],
    ]
    assert text[12:15] == [["0.95", ""], ["(fixed)", ""], [f"{fit.log_likelihood:.3f}", ""]]
    assert r"firms\_50\%" in table.to_latex()


def test_a_failed_fit_is_marked(fit):
    with pytest.warns(dj.ConvergenceWarning):
        failed = dj.estimate(fit.problem, dict.fromkeys(fit.params, 3.0), fit.fixed, max_steps=1, throw=False)
    table = compare([fit, failed])
    assert list(table.summary().loc["Converged"]) == ["yes", "NO"]
    assert "(2): No convergence" in str(table)


def test_bad_comparisons(fit, mean_fit):
    for fits in (fit, [], {"a": 1}):
        with pytest.raises(dj.InputError, match="fits must be"):
            compare(fits)
    with pytest.raises(dj.InputError, match="In the fit 'means'"):
        compare({"firms": fit, "means": mean_fit}, errors="hessian")


def test_tables_plot_and_survive_a_file(fit, mean_fit, tmp_path):
    dj.save(mean_fit, tmp_path / "fit.h5")
    for table, panels in ((goodness_of_fit(fit), 1), (compare([fit, dj.load(tmp_path / "fit.h5")]), 5)):
        dj.save(table, tmp_path / "table.h5")
        loaded = dj.load(tmp_path / "table.h5")
        assert str(loaded) == str(table)
        assert len(loaded.plot().axes) == panels
