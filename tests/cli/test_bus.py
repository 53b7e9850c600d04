"""`ddcjax run bus`, and the same model written by a user for a CSV file, against the published figures."""

import contextlib
import io
import json
import re

import numpy as np
import pandas as pd
import pytest

import ddcjax as dj
from ddcjax.cli import main
from tests.study.browser import rendered
from tests.study.examples import BUS_PANEL
from tests.study.latex import compile_appendix

TARGETS = ["RC", "MC", "replace_90", "welfare"]
# Table 1 of Lau (2024), recomputed: the four targets, then their elasticities in beta.
TABLE_1 = {
    0.85: [7.981923, 12.229340, 0.096757, 0.310350, 0.24554, -4.78781, -1.15060, 0.33177],
    0.9: [8.150559, 8.800492, 0.089009, 0.321797, 0.53978, -6.97298, -1.85624, 1.12652],
    0.95: [8.571583, 5.429173, 0.077764, 0.372611, 1.56623, -11.5974, -3.35455, 5.93657],
    0.99: [9.639519, 2.872427, 0.064484, 0.926820, 4.89336, -20.7115, -6.17550, 76.9667],
}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("bus")


@pytest.fixture(scope="module")
def printed(out):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.redirect_stderr(io.StringIO()) as rest:
        assert main(["run", "bus", "--out", str(out)]) == 0
    assert rest.getvalue() == ""
    return text.getvalue()


@pytest.fixture(scope="module")
def found(printed, out):
    return dj.load(out / "results.h5")


def test_laus_table_1_is_printed_before_the_slow_analyses(printed):
    order = re.findall(r"^\[(\w+)", printed, re.MULTILINE)
    assert order.index("table_1") < order.index("sweep") < order.index("distribution_bounds")
    table = printed[printed.index("[table_1]") : printed.index("[sweep]")]
    for beta, expected in TABLE_1.items():
        rows = np.array(re.findall(rf" {beta} +(\S+) +\S+ +(\S+)", table)[:4], float)
        np.testing.assert_allclose(rows.T.ravel(), expected, rtol=2e-5)


def test_the_error_of_the_linear_prediction_follows_from_the_published_rows(found):
    # At beta = 0.9999 - 0.001 the sweep's own grid has a point.
    frame, path = found["table_1"].to_frame(), found["sweep"]
    predicted = 10.208034 * (1 - 0.001 * frame.loc[("RC", 0.9999), "elasticity"] / 0.9999)
    expected = 100 * (predicted / path.value["RC"][-11] - 1)
    assert frame.loc[("RC", 0.9999), "% error at -0.001"] == pytest.approx(expected, abs=1e-5)


def test_the_sweep_and_the_bounds_are_stored(found, out):
    path = pd.read_csv(out / "tables" / "sweep.csv")
    assert len(path) == 10_000 and path["converged"].all()
    np.testing.assert_allclose(path.loc[9000, TARGETS].astype(float), TABLE_1[0.9][:4], atol=1e-6)
    np.testing.assert_allclose(path["RC"], found["sweep"].value["RC"], rtol=1e-14)
    assert found["interval_bounds"].lower["RC"] == pytest.approx(7.810275, abs=1e-6)
    # The feasible points that an independent quadrature finds for Christensen and Connault (2023), whose
    # weights on the states move the target by a hundredth of a percent.
    wide = found["distribution_bounds"]
    assert wide.baseline == pytest.approx(73.08895, abs=1e-4)
    np.testing.assert_allclose(
        [wide.lower, wide.upper], [[44.16, 9.637, 0.340], [105.93, 162.25, 234.79]], rtol=2e-3
    )


def test_the_summary_holds_the_estimates_and_lists_the_files(printed, out):
    summary = json.loads((out / "summary.json").read_text("utf-8"))
    assert summary["params"] == pytest.approx({"RC": 10.208034, "MC": 2.294161}, abs=1e-6)
    assert summary["standard_errors"]["RC"] == pytest.approx(1.381, abs=5e-4)
    assert summary["elasticities"]["welfare"]["beta"] == pytest.approx(9973.1, abs=0.05)
    assert "it runs from 2.294 to 71.62" in summary["findings"][1]
    assert summary["findings"][1].endswith("the widest comes from beta.")
    assert summary["findings"][3].endswith("the widest comes from the shock distribution.")
    assert summary["files"] == sorted(path.relative_to(out).as_posix() for path in out.glob("*/*"))
    figures = [path.read_bytes() for path in out.glob("figures/*")]
    assert len(figures) == 11 and all(each.startswith(b"%PDF") and b"/Type3" not in each for each in figures)


def test_the_report_renders_offline(printed, out):
    page = rendered(out / "report.html")
    parts = ["Data", "Estimates", "Fit", "Elasticities", "Sweeps", "Bounds", "Breakdown points", "Warnings"]
    assert [each for each in page["sections"] if each in parts] == parts and page["sections"][0] == "Model"
    assert len(page["widths"]) == 11 and min(page["widths"]) > 300
    assert page["outside"] == [] and page["scripts"] == 2 and not page["overflows"]
    assert {"10.2", "(1.4)", "2.29", "(0.55)"} <= set(page["cells"]) and "nan" not in page["cells"]


def test_the_slider_moves_the_estimates_under_the_pages_own_policy(printed, out):
    page = rendered(out / "report.html", width=500, policy=True)
    start, myopic = page["slider"]
    assert (
        start["shown"] and start["texts"][:4] == ["0.9999", "RC", "10.2", "(1.4)"] and not page["overflows"]
    )
    # Lau (2024), at beta = 0.
    assert myopic["texts"][0] == "0" and [myopic["texts"][at] for at in (2, 5)] == ["7.71", "72"]


def test_the_appendix_compiles(printed, out):
    compile_appendix(out / "appendix.tex")


def test_the_report_is_redrawn_from_stored_results_alone(printed, out, tmp_path):
    assert main(["report", str(out / "results.h5"), "--out", str(tmp_path), "--quiet"]) == 0
    for path in {*out.rglob("*.*")} - {out / "results.h5"}:
        assert (tmp_path / path.relative_to(out)).read_bytes() == path.read_bytes(), path.name


def test_a_study_with_no_python_reproduces_the_estimates_from_a_csv_file(public_data, tmp_path):
    analyses = """
        [analyses.bootstrap]
        replicates = 50
        [analyses.monotonicity]
        [analyses.profile]
        parameter = "RC"
        values = { from = 7, to = 15, points = 5 }
    """
    (study := tmp_path / "panel.toml").write_text(BUS_PANEL + analyses)
    found = dj.study.run(dj.study.check(study, data=public_data / "rust" / "group4_panel.csv"))
    assert found["estimates"].params == pytest.approx({"RC": 10.208034, "MC": 2.294161}, abs=1e-6)
    assert found["estimates"].standard_errors("opg") == pytest.approx(
        {"RC": 1.617602, "MC": 0.638395}, abs=1e-6
    )
    assert found["bootstrap"].value["RC"].shape == (50,) and found["bootstrap"].converged.all()
    assert found["monotonicity"].to_frame().loc["MC", "verdict"] == "decreasing"
    assert found["profile"].lower < 10.208 < found["profile"].upper
    assert found["profile"].estimate == pytest.approx(10.208034, abs=1e-5)


def test_the_other_bundled_study_is_rusts_table_9():
    setup = dj.study.check("rust").setup
    fit = dj.estimate(setup.problem, setup.start, setup.fixed)
    assert fit.params == pytest.approx({"RC": 9.755751, "MC": 2.627632}, abs=1e-6)
    assert fit.log_likelihood == pytest.approx(-300.250288, abs=1e-6)
