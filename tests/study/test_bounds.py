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
