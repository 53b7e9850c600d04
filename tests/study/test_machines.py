"""Three actions and two state variables, from a messy file whose labels are markup, to the report."""

import base64
import csv
import json
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

import ddcjax as dj
from tests.study.browser import rendered
from tests.study.examples import machine_values, machines
from tests.study.latex import compile_appendix

TRUTH = {"cost": 0.4, "strain": 0.3, "repair": 1.5, "price": 3.5}
SCRIPT = "</title><script>document.title='run'</script>"
ACTIONS = ["=1+1", "<b>fix</b> & $x_$", r"\input{secret} 100%"]

STUDY = f"""
title = "{SCRIPT}"
description = "<iframe></iframe> {{{{ 7 * 7 }}}}"

[data]
file = "Werk 2.csv"
unit = "machine"
period = "quarter"
choice = "decision"
drop_missing = true

[states.hours]
column = "Wear (h)"
bins = [0, 500, 1000, 1500, 2000, 2500]
transitions = {{ method = "frequency", reset = '{ACTIONS[2]}' }}

[states.demand]
levels = ["<u>low", "high"]
transitions = {{ method = "frequency", exogenous = true }}

[actions]
'{ACTIONS[0]}' = "-(cost + strain * (demand == 'high')) * (hours - 250) / 500"
'{ACTIONS[1]}' = {{ utility = "-repair", available = "hours > 500" }}
'{ACTIONS[2]}' = "-price"

[parameters]
cost = 0
strain = 0
repair = 0
price = {{ start = 1, lower = 0 }}

[fixed]
beta = 0.9

[counterfactuals.ban]
available.'{ACTIONS[1]}' = 0

[targets."@loss <i>"]
description = "<marquee>"
quantity = "welfare_change"
counterfactual = "ban"

[targets.chance]
quantity = "choice_probability"
state = {{ hours = 1250, demand = "High" }}
action = '{ACTIONS[1]}'

[targets.ratio]
formula = "price / repair"
"""


@pytest.fixture(scope="module")
def panel():
    return machines(TRUTH.values())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("machines")


@pytest.fixture(scope="module")
def found(panel, folder):
    hours = 500 * panel.wear + np.random.default_rng(1).uniform(0, 499, len(panel)).round(1)
    columns = {
        "Machine": [f"M-{unit}" for unit in panel.unit],
        "Quarter ": [f"{2015 + period // 4}Q{period % 4 + 1}" for period in panel.period],
        "Wear (h)": hours,
        "DEMAND": np.array(["<u>low", "High"])[panel.busy],
        "Decision": np.array(ACTIONS)[panel.choice],
    }
    text = pd.DataFrame(columns).sample(frac=1, random_state=0).to_csv(sep=";", decimal=",", index=False)
    (folder / "Werk 2.csv").write_text(f"Maschinen in Köln\n\n{text}M-x;2015Q1;;High;=1+1\n", "utf-16")
    (folder / "machines.toml").write_text(STUDY)
    found = dj.study.run(folder / "machines.toml")
    dj.study.write(found, folder / "out")
    return found


@pytest.fixture(scope="module")
def transitions(panel):
    now, then = panel[panel.period < 24], panel[panel.period > 0]
    wear, busy = np.zeros((3, 5, 5)), np.zeros((2, 2))
    np.add.at(wear, (now.choice, now.wear, then.wear), 1)
    np.add.at(busy, (now.busy, then.busy), 1)
    wear[1, 0, 0], wear[2] = 1, wear[2].sum(axis=0)
    return np.array(
        [np.kron(each / each.sum(1, keepdims=True), busy / busy.sum(1, keepdims=True)) for each in wear]
    )


def test_the_estimates_maximise_a_plain_numpy_likelihood(found, panel, transitions):
    fit, cells = found["estimates"], (2 * panel.wear + panel.busy, panel.choice)

    def criterion(theta):
        return -log_softmax(machine_values(theta, transitions), axis=1)[cells].mean()

    best = minimize(criterion, list(TRUTH.values()), jac="3-point", options={"gtol": 1e-7})
    np.testing.assert_allclose([fit.params[name] for name in TRUTH], best.x, rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun * len(panel), abs=1e-6)
    assert all(abs(fit.params[name] - true) < 3 * fit.standard_errors()[name] for name, true in TRUTH.items())


def test_the_targets_agree_with_plain_numpy(found, transitions):
    value, theta = found["targets"].value, [found["estimates"].params[name] for name in TRUTH]
    before, after = (
        machine_values([*theta[:2], repair, theta[3]], transitions) for repair in (theta[2], 1e9)
    )
    assert value["@loss <i>"] == pytest.approx(np.mean(logsumexp(after, 1) - logsumexp(before, 1)), rel=1e-9)
    assert value["chance"] == pytest.approx(softmax(before, 1)[5, 1], rel=1e-9)
    assert value["ratio"] == pytest.approx(theta[3] / theta[2])


def test_labels_and_warnings_reach_the_results(found, folder):
    assert "hours [500, 1000)" in str(found["fit_1"]) and "demand high" in str(found["fit_2"])
    summary = json.loads((folder / "out" / "summary.json").read_text("utf-8"))
    assert summary["data"]["Rows dropped for missing values"] == "1"
    assert summary["warnings"] == list(found.warnings) and "Dropped 1 row" in found.warnings[0]


def test_text_stays_text_in_the_browser(found, folder):
    page = rendered(folder / "out" / "report.html")
    assert page["title"] == SCRIPT and page["scripts"] == 0
    assert not {"b", "i", "u", "iframe", "marquee"} & set(page["tags"])
    assert {*ACTIONS, "@loss <i>", "demand <u>low"} <= set(page["cells"])
    assert "Dropped 1 row" in page["text"] and "<marquee>" in page["text"]
    assert len(page["widths"]) == 4 and min(page["widths"]) > 300
    assert page["outside"] == [] and not page["overflows"]


def test_text_stays_text_in_figures_and_notebooks(found, folder):
    page = (folder / "out" / "report.html").read_text("utf-8")
    images = map(base64.b64decode, re.findall('svg\\+xml;base64,([^"]*)', page))
    assert set(ACTIONS) <= {text for image in images for text in ElementTree.fromstring(image).itertext()}
    assert "{{ 7 * 7 }}" in page
    assert "&lt;script&gt;" in found._repr_html_() and "<i>" not in found._repr_html_()
    assert "@loss <i>" in [axes.get_title() for axes in found.plot().axes]


def test_text_stays_text_in_latex_and_csv(found, folder):
    tables = folder / "out" / "tables"
    latex = "".join(path.read_text("utf-8") for path in tables.glob("*.tex"))
    assert r"\textbackslash{}input\{secret\} 100\%" in latex and r"\& \$x\_\$" in latex
    # Our own mathematics holds a number, a sign or one command.
    prose = re.sub(r"(?<!\\)\$(?:[-\d.,{}()^]|\\[a-z]+ ?)+\$", "", latex)
    assert r"\input" not in latex and not re.findall(r".{0,20}(?<!\\)[%$_#].{0,20}", prose)
    compile_appendix(folder / "out" / "appendix.tex")
    cells = {
        cell
        for path in tables.glob("*.csv")
        for row in csv.reader(path.read_text("utf-8").splitlines())
        for cell in row
    }
    assert {"'=1+1", "'@loss <i>", ACTIONS[2]} <= cells
    assert not [cell for cell in cells if re.match(r"[=+@]|-[^\d]", cell)]
