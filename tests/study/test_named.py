"""Study files with laws of motion as formulas, beside the same model written in Python."""

import numpy as np
import pandas as pd
import pytest

import ddcjax as dj

STUDY = """
present_bias = "naive"
parameters = { cost = 1, wear = 0.1, slope = 0 }
fixed = { beta = 0.9, present_bias = 0.8 }
data = { file = "panel.csv", unit = "unit", period = "period", choice = "choice", covariates = "z" }
states.used = { size = 4, next = "where(action == 'keep', min(used + 1, 3), 0)" }
states.price.ar1 = { rho = 0.7, sigma = 0.3, points = 3 }
actions = { keep = "-wear * used", replace = "slope * z - cost * exp(price)" }
counterfactuals.cheap.params.cost = "cost / 2"
targets.new = { quantity = "path", action = "replace", periods = 3, initial = "data", counterfactual = "cheap" }
"""
MODEL = dj.build_model(
    lambda s, p: {
        "keep": -p["wear"] * s["used"],
        "replace": p["slope"] * s["z"] - p["cost"] * np.e ** s["price"],
    },
    lambda s, action: {"used": np.minimum(s["used"] + 1, 3) if action == "keep" else 0},
    states={"used": range(4), "price": dj.Markov.ar1(0.7, 0.3, 3)},
    actions=("keep", "replace"),
).with_present_bias("naive")
TRUTH, FIXED = {"cost": 1.5, "wear": 0.4, "slope": 0.5}, {"beta": 0.9, "present_bias": 0.8}


@pytest.fixture(scope="module")
def panel():
    return dj.simulate(MODEL, TRUTH | FIXED, units=200, periods=10, covariates={"z": np.arange(200) % 3})


def written(folder, panel, text):
    columns = {"unit": panel.unit, "period": panel.period, "choice": panel.choice_codes(MODEL.actions)}
    pd.DataFrame(columns | panel.state_values | panel.covariates).to_csv(folder / "panel.csv", index=False)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.mark.slow
def test_a_study_gives_what_python_gives(panel, tmp_path):
    found, fit = (
        dj.study.run(written(tmp_path, panel, STUDY)),
        dj.estimate(dj.NFXP(MODEL, panel), TRUTH, FIXED),
    )
    assert found["estimates"].params == pytest.approx(fit.params, rel=1e-7)
    path = dj.Counterfactual(params=lambda p: p | {"cost": p["cost"] / 2}).path(
        "replace", periods=3, initial="data"
    )
    np.testing.assert_allclose(
        found["targets"].value["new"], dj.inference.delta_method(fit, path).value["target"], 1e-6
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("min(used + 1, 3)", "used + 1", "used"),
        ("slope * z", "slope * y", "'y'"),
        ("size = 4,", "", "its size"),
    ],
)
def test_a_law_that_cannot_hold_is_refused_before_any_estimate(panel, tmp_path, old, new, message):
    with pytest.raises(dj.InputError, match=message):
        dj.study.check(written(tmp_path, panel, STUDY.replace(old, new)))
