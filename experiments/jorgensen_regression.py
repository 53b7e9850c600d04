"""Jørgensen's (2021) regression example: the sensitivity measure is the bias from an omitted variable."""

import numpy as np

import ddcjax as dj
from experiments.common import compare, say

UNITS, SLOPES = 1000, (1.0, 0.5)


def moment(p, data):
    return (data["y"] - p["first"] * data["x1"] - p["second"] * data["x2"]) * data["x1"]


def main():
    rng = np.random.default_rng(0)
    say("The example has formulas and no figures. The data are simulated.")
    for correlation in (-0.6, 0.0, 0.6):
        x1, x2 = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], UNITS).T
        y = SLOPES[0] * x1 + SLOPES[1] * x2 + rng.normal(size=UNITS)
        problem = dj.GMM(moment, data={"y": y, "x1": x1, "x2": x2})
        fit = dj.estimate(problem, {"first": 0.0}, {"second": SLOPES[1]})
        exact, approximate = (dj.sensitivity(fit, method=method) for method in ("exact", "approximate"))
        slope = -(x1 @ x2) / (x1 @ x1)
        compare(
            f"Regressors with correlation {correlation:g}",
            [
                ("estimate, equation (6)", x1 @ (y - SLOPES[1] * x2) / (x1 @ x1), fit.params["first"]),
                ("sensitivity, exact", slope, exact.derivative["first"]["second"]),
                ("sensitivity, approximate", slope, approximate.derivative["first"]["second"]),
                ("estimate with x2 left out", x1 @ y / (x1 @ x1), exact.predict({"second": 0.0})["first"]),
            ],
            against="formula",
        )
