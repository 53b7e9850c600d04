"""Code that a study names: a user's Python file, and other packages' entry points."""

import re
import sys

import pytest

import ddcjax as dj
from ddcjax.study import check, run
from tests.study.examples import PARABOLA, PARABOLA_CODE, SMALL, write_study

PACKAGE = f"""{PARABOLA_CODE}

class Careful(dj.CCP):
    def __init__(self, model, data, degree=1):
        super().__init__(model, data, first_stage="logit", degree=degree)


def quartic(ratio):
    return (ratio - 1) ** 2 / 2 + (ratio - 1) ** 4
"""
ENTRY_POINTS = """
[ddcjax.models]
parabola = other_package:model
broken = no_such_module:model
[ddcjax.estimators]
Careful = other_package:Careful
NFXP = other_package:Careful
[ddcjax.divergences]
quartic = other_package:quartic
"""


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    """A package as pip would leave it."""
    (record := tmp_path / "site" / "other_package-1.0.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: other-package\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(ENTRY_POINTS)
    (record.parent / "other_package.py").write_text(PACKAGE)
    monkeypatch.syspath_prepend(record.parent)
    yield
    sys.modules.pop("other_package", None)


def registered(name):
    return f"[model]\n{name}\n[parameters]\ntheta = 0.0\n[fixed]\nshift = 1.5\n"


def test_a_registered_model_is_estimated_with_its_options(tmp_path):
    found = run(write_study(tmp_path, registered('name = "parabola"\nslope = 3')))
    assert found["estimates"].params["theta"] == pytest.approx(4.5)
    assert found["sensitivity"].derivative["theta"]["shift"] == pytest.approx(3)


def test_a_parameter_held_at_zero_is_not_called_unimportant(tmp_path):
    found = run(write_study(tmp_path, registered('name = "parabola"\nslope = 3'), "1.5", "0", "0.0", "1.0"))
    assert "Its derivative in shift, which is held at 0, is 3." in str(found)


def test_a_registered_estimator_is_used_but_cannot_replace_ours(tmp_path):
    for name, expected in (("Careful", "Careful"), ("NFXP", "NFXP")):
        plan = check(write_study(tmp_path, f'estimator = "{name}"\n{SMALL}'))
        assert type(plan.setup.problem).__name__ == expected


def test_a_registered_divergence_reaches_the_bounds(tmp_path):
    table = '[analyses.distribution_bounds]\ntarget = "cost"\ndelta = 0.1\ndivergence = "quartic"\n'
    plan = check(write_study(tmp_path, SMALL + table))
    assert plan.analyses["distribution_bounds"].options()["divergence"].phi(3.0) == pytest.approx(18)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('name = "parabol"', "Unknown model 'parabol'. Did you mean 'parabola'?"),
        ('name = "parabola"\nslop = 3', "Unknown key 'slop'. Did you mean 'slope'?"),
        ('name = "broken"', "from no_such_module:model failed with ModuleNotFoundError"),
        ('file = "parabola.py"\nname = "modle"', "Did you mean 'model'?"),
        ('file = "absent.py"', "absent.py"),
    ],
)
def test_a_wrong_name_is_explained(tmp_path, table, message):
    with pytest.raises(dj.InputError, match=re.escape(message)):
        check(write_study(tmp_path, registered(table)))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1\ny = x / 0", "line 2 of parabola.py: Running parabola.py failed with ZeroDivisionError"),
        ("def model(panel:", "SyntaxError"),
        ("raise SystemExit", "line 1 of parabola.py"),
        (
            "def model(panel):\n    return panel.rows",
            "line 2 of parabola.py: The function 'model' failed with AttributeError",
        ),
        ("def model(panel):\n    return 3", "must return a Model"),
        (PARABOLA_CODE.replace('p["shift"]', 'p["shfit"]'), "Did you mean 'shift'?"),
        (PARABOLA_CODE.replace("slope *", "slop *"), "line 5 of parabola.py"),
        (
            PARABOLA_CODE.replace('p["theta"] ** 2', "undefined"),
            "line 9 of parabola.py: The target failed with NameError",
        ),
    ],
)
def test_a_failure_in_the_users_file_is_placed(tmp_path, code, message):
    path = write_study(tmp_path, PARABOLA)
    (tmp_path / "parabola.py").write_text(code)
    with pytest.raises(dj.InputError, match=re.escape(message)):
        check(path)


def test_a_dynamic_model_in_python_gets_the_panel(tmp_path):
    formulas = SMALL[SMALL.index("[actions]") : SMALL.index("[parameters]")]
    path = write_study(
        tmp_path, SMALL, formulas, '[model]\nfile = "own.py"\n[targets]\ngain.python = "gain"\n'
    )
    (tmp_path / "own.py").write_text(
        "import ddcjax as dj, numpy as np\n"
        "gain = dj.Counterfactual(params={'price': 0.5}).welfare_change()\n"
        "def model(panel):\n"
        "    moves = dj.transitions.frequencies(panel, 3, ('keep', 'renew'), reset='renew')\n"
        "    costs = lambda p: -p['cost'] * np.outer(range(3), [1, 0]) - p['price'] * np.array([0, 1])\n"
        "    return dj.Model(costs, moves, ('keep', 'renew'))\n"
    )
    setup = check(path).setup
    assert isinstance(setup.problem, dj.NFXP) and setup.problem.counts.tolist() == [[5, 1], [2, 1], [2, 2]]
    assert setup.targets["gain"].counterfactual.params == {"price": 0.5}
