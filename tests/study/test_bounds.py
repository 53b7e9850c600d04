"""Bounds and the robustness summary in a study file give what the library's calls give."""

import pytest

import ddcjax as dj
from tests.study.examples import SMALL, SMALL_DATA


def run(folder, analyses):
    (folder / "panel.csv").write_text(SMALL_DATA)
    (folder / "study.toml").write_text(f'{SMALL}[targets]\nratio = "price / cost"\n{analyses}')
    return dj.study.run(folder / "study.toml")


def test_the_summary_holds_the_other_analyses(tmp_path):
    box = "box.beta = [0.5, 0.95]\n"
    found = run(tmp_path, f'[analyses.interval_bounds]\n{box}[analyses.robustness]\n{box}targets = ["cost"]')
    summary = found["robustness"]
    assert list(summary.value) == ["cost"] and "No delta" in summary.left_out["cost"]["shocks"]
    assert summary.lower["cost"]["fixed"] == pytest.approx(found["interval_bounds"].lower["cost"])
    assert summary.upper["cost"]["sampling"] == pytest.approx(found["targets"].interval("cost")[1])


@pytest.mark.slow
def test_bounds_on_a_grid_and_a_box_with_one_sided_sets(tmp_path):
    bounds = 'kind = "distribution_bounds"\ntarget = "ratio"\ndelta = [0.02]\n'
    found = run(
        tmp_path,
        f"[analyses.line]\n{bounds}grid.beta = [0.5, 0.9]\nthreshold = 1\n"
        f"[analyses.joint]\n{bounds}box.beta = [0.5, 0.9]\npoints = 3\n"
        '[analyses.confidence_sets]\nbounds = "joint"\nside = "upper"',
    )
    assert found["joint"].upper == pytest.approx(found["line"].upper.max(), rel=1e-4)
    assert (
        found["confidence_sets"].lower == -float("inf")
        and found["confidence_sets"].upper > found["joint"].upper
    )
    dj.study.write(found, tmp_path / "out")
    assert (tmp_path / "out/figures/line-frontier.pdf").exists()
