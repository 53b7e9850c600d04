"""Study files as people save and mistype them. Nothing here is estimated."""

import re

import numpy as np
import pytest

import ddcjax as dj
from ddcjax.study import check
from tests.study.examples import SMALL, SMALL_DATA, write_study

END = "beta = 0.9\n"
TRANSITIONS = '[transitions]\nmethod = "frequency"\nreset = "renew"\n'
PARAMS = {"cost": 0.5, "price": 1.0, "beta": 0.9}
KEEP = [[0.5, 0.5, 0], [0, 0, 1], [0, 0, 1]]
RENEW = [[1, 0, 0]] * 3


def matrices(plan):
    return np.array([each.as_matrix() for each in plan.setup.problem.model.operators(PARAMS)])


def test_the_small_study_is_read_as_written(tmp_path):
    plan = check(write_study(tmp_path))
    np.testing.assert_allclose(matrices(plan), [[[1 / 3, 2 / 3, 0], *KEEP[1:]], RENEW])
    assert np.array_equal(plan.setup.problem.counts, [[5, 1], [2, 1], [2, 2]])
    assert np.array_equal(plan.setup.problem.model.utility(PARAMS), [[0, -1], [-0.5, -1], [-1, -1]])
    assert plan.warnings == ()


TITLED = f'title = "Größe"\n{SMALL}'
SAVED_AS = {
    "byte-order mark": TITLED.encode("utf-8-sig"),
    "UTF-16": TITLED.encode("utf-16"),
    "Windows": TITLED.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": TITLED.replace("\n", "\r").encode(),
    "declared code page": f'encoding = "cp850"\n{TITLED}'.encode("cp850"),
    "pasted spaces": TITLED.replace(" = ", "\xa0=\u202f").encode(),
    "capitals": TITLED.replace("[data]", "[Data]").replace('method = "freq', 'METHOD = " Freq').encode(),
    "3.0 for 3": TITLED.replace("size = 3", "size = 3.0").encode(),
    "columns in capitals": TITLED.replace('"year"', '" Year"').encode(),
    "Windows path": TITLED.replace('"panel.csv"', r"'.\panel.csv'").encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_form_of_the_file_does_not_matter(tmp_path, form):
    clean = check(path := write_study(tmp_path))
    path.write_bytes(SAVED_AS[form])
    plan = check(path)
    assert plan.study.title == "Größe" and plan.describe() == clean.describe()
    assert np.array_equal(matrices(plan), matrices(clean))


def added(text):
    return END, f"{END}{text}\n"


TARGET = '[targets.t]\nquantity = "choice_probability"\n'
BOUNDS = '[analyses.distribution_bounds]\ntarget = "cost"\ndelta = 0.1\n'
MISTAKES = [
    (
        'unit = "id"',
        'unti = "id"',
        "study.toml, line 3 (data.unti): Unknown key 'unti'. Did you mean 'unit'?",
    ),
    ("[fixed]", "[fixd]", "line 22 (fixd): Unknown key 'fixd'. Did you mean 'fixed'?"),
    ('unit = "id"', 'unit = "id"\nUnit = "year"', "'unit' is set twice"),
    ('unit = "id"', 'unit = "id"\nbins = 3', "It belongs under [states.NAME]"),
    ('unit = "id"\n', "", "The key 'unit' is missing"),
    ('"year"', '"yaer"', "Did you mean 'year'?"),
    ("panel.csv", "absent.csv", "absent.csv"),
    (
        '"frequency"',
        '"frequencies"',
        "line 15 (transitions.method): Unknown value 'frequencies'. Did you mean",
    ),
    ('reset = "renew"', 'reset = "renw"', "Did you mean 'renew'?"),
    ('reset = "renew"', "reset_from = 0", "'reset_from' has no effect with method = 'frequency'"),
    (TRANSITIONS, "", "Say how the state moves"),
    ("-cost * age", "-cots * age", "line 11 (actions.keep.utility): Unknown name 'cots' in the formula. Did"),
    ('"-price"', "-price", "Text and formulas need quotes"),
    ('"-price"', "“-price”", "straight quotes"),
    ('"-price"', '"-cost"', "No utility uses 'price'"),
    ("-cost * age", "cost * log(age - 1)", "The utility of 'keep' in state 0 is NaN"),
    ('"-price"', '{ utility = "-price", available = "age > 0" }', "'renew'"),
    ("renew =", "scrap =", "Unknown action 'renew'"),
    ("size = 3", "size = 2", "line 4 of panel.csv"),
    ("size = 3", "size = 2.5", "Expected a valid integer"),
    ("size = 3", "size = 3\nbins = 2", "Give size or bins, not both"),
    ("cost = 0.5", "cost = { start = 0.5, lower = 1 }", "between lower and upper"),
    (END, "beta = 1.0", "line 23 (fixed.beta): beta must lie in [0, 1)"),
    (END, "beta = 0,9", "The decimal mark is a point"),
    (END, 'beta = "0.9"', "Remove the quotes"),
    (END, "beta = nan", "Expected a number"),
    (END, "", "The discount factor is missing"),
    (*added("cost = 1"), "'cost' is already a parameter"),
    (*added('[estimator]\nname = "NFPX"'), "Did you mean 'NFXP'?"),
    (*added('[estimator]\nname = "CCP"\nmetod = "distance"'), "Did you mean 'method'?"),
    (*added('[estimator]\nerrors = "clustered"'), "Did you mean 'cluster'?"),
    (*added('[shocks]\ndistribution = "norml"'), "Did you mean 'normal'?"),
    (*added("[counterfactuals.c]\nparams.prise = 2"), "Did you mean 'price'?"),
    (*added("[counterfactuals.c]"), "This changes nothing"),
    (*added('[targets.t]\nquantity = "welfare_change"'), "'counterfactual' is missing"),
    (*added('[targets]\ncost = "2 * cost"'), "Every estimate is a target already"),
    (*added('[targets]\nt = "age"'), "Unknown name 'age'"),
    (*added(f"{TARGET}state = 7"), "'age' has no value 7"),
    (*added(f'{TARGET}action = "kep"'), "Did you mean 'keep'?"),
    (*added("[analyses.sweeps]"), "Did you mean 'sweep'?"),
    (*added('[analyses."../x"]\nkind = "bootstrap"'), "gives its name to files"),
    (*added('[analyses.fit]\nkind = "bootstrap"'), "another name"),
    (*added("[analyses.sweep]\ngrid.beta = [0.5, 1.0]"), "beta must lie in [0, 1)"),
    (*added("[analyses.sweep]\ngrid.bta = [0.5]"), "Did you mean 'beta'?"),
    (*added("[analyses.sweep]\ngrid.cost = [0.5]"), "'cost' is estimated"),
    (*added("[analyses.sweep]\ngrid.beta = { from = 0 }"), "a range such as"),
    (*added("[analyses.interval_bounds]\nbox.beta = [0.9, 0.5]"), "lower end first"),
    (*added('[analyses.profile]\nparameter = "cots"'), "Did you mean 'cost'?"),
    (*added("[analyses.robustness]\nbox.beta = [0.9, 0.5]"), "lower end first"),
    (*added('[analyses.robustness]\ntargets = "cots"'), "Did you mean 'cost'?"),
    (*added("[analyses.robustness]\ndelta = [0.1, 1]"), "Expected a"),
    (*added("[analyses.confidence_sets]"), "must name a distribution_bounds analysis"),
    (*added(f'{BOUNDS}divergence = "hybird"'), "Did you mean 'hybrid'?"),
    (*added(f'{BOUNDS}normalise = "locaton"'), "Did you mean 'location'?"),
    (*added(f"{TARGET}state = 1\n{BOUNDS.replace('cost', 't')}"), "'t' has many entries"),
    # Limits.
    ("size = 3", "size = 20_000_000", "limits.STATES"),
    ("size = 3", "size = 900_000", "Use sparse transitions"),
    (*added("[analyses.sweep]\ngrid.beta = { from = 0, to = 0.9, points = 1e12 }"), "limits.GRID_POINTS"),
    (*added("[analyses.bootstrap]\nreplicates = 1e9"), "limits.GRID_POINTS"),
    (*added("x = " + "[" * 5000), "nested too deeply"),
    (*added("#" * 2**24), "limits.TEXT_SIZE"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES, ids=[each[2][-40:] for each in MISTAKES])
def test_a_mistake_is_named_before_anything_is_estimated(tmp_path, old, new, message):
    with pytest.raises(dj.InputError, match=re.escape(message)):
        check(write_study(tmp_path, SMALL, old, new))


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (SMALL_DATA + "3,2001,,north,keep\n", r"drop_missing = true"),
        (SMALL_DATA.replace("keep", "1").replace("renew", "2"), r"choices = \{.*\}"),
    ],
    ids=["missing", "codes"],
)
def test_advice_can_be_pasted_into_the_study(tmp_path, data, advice):
    path, clean = write_study(tmp_path), check(tmp_path / "study.toml")
    (tmp_path / "panel.csv").write_text(data)
    with pytest.raises(dj.InputError, match=advice) as refusal:
        check(path)
    path.write_text(SMALL.replace("[data]", f"[data]\n{re.search(advice, str(refusal.value))[0]}"))
    assert np.array_equal(check(path).setup.problem.counts, clean.setup.problem.counts)


@pytest.mark.parametrize(
    ("method", "content"),
    [
        ("file", "Moves\n\n0,5;0,5;0\n0;0;1\n0;0;1\n"),
        ("sparse", "from,to,chance\n0,0,0.5\n0,1,0.5\n1,2,1\n2,2,1\n"),
    ],
)
def test_transitions_come_from_a_file(tmp_path, method, content):
    path = write_study(tmp_path, SMALL, '"frequency"', f'"{method}"\nfiles.keep = "keep.csv"')
    (tmp_path / "keep.csv").write_text(content)
    np.testing.assert_allclose(matrices(check(path)), [KEEP, RENEW])
    (tmp_path / "keep.csv").write_text(content.replace("5", "4", 1))
    with pytest.raises(dj.InputError, match="Row 0 of the transition matrix of 'keep' sums to 0.9"):
        check(path)


def test_each_state_variable_may_move_by_its_own_rule(tmp_path):
    (tmp_path / "keep.csv").write_text("0.5 0.5 0\n0 0 1\n0 0 1\n")
    tables = """
        [states.age.transitions]
        method = "file"
        file = "keep.csv"
        reset = "renew"
        [states.region]
        transitions = { method = "frequency", exogenous = true }
    """
    region = [[3 / 5, 2 / 5], [2 / 6, 4 / 6]]
    found = matrices(check(write_study(tmp_path, SMALL, TRANSITIONS, tables)))
    np.testing.assert_allclose(found, [np.kron(KEEP, region), np.kron(RENEW, region)])


def test_states_that_count_from_one_keep_their_values_in_formulas(tmp_path):
    path = write_study(tmp_path)
    (tmp_path / "panel.csv").write_text(re.sub(r",(\d),", lambda age: f",{int(age[1]) + 1},", SMALL_DATA))
    with pytest.raises(dj.InputError, match="first_state"):
        check(path)
    path.write_text(SMALL.replace("size = 3", "size = 3\nfirst_state = 1"))
    problem = check(path).setup.problem
    assert np.array_equal(problem.counts, [[5, 1], [2, 1], [2, 2]])
    assert np.array_equal(problem.model.utility(PARAMS)[:, 0], [-0.5, -1, -1.5])


def test_an_array_of_parameters_is_used_by_entry(tmp_path):
    path = write_study(
        tmp_path, SMALL, "cost = 0.5", "cost = [1, 10]", "cost * age", "cost[0] - cost[1] * age"
    )
    setup = check(path).setup
    assert np.array_equal(setup.problem.model.utility(setup.start | setup.fixed)[:, 0], [-1, -11, -21])


def test_estimators_shocks_and_terminal_actions_are_passed_on(tmp_path):
    tables = '[estimator]\nname = "npl"\nsteps = 2\n[shocks]\ndistribution = "Normal"'
    path = write_study(tmp_path, SMALL, *added(tables), '"-price"', '{ utility = "-price", terminal = true }')
    (tmp_path / "panel.csv").write_text(re.sub(r"\n\d(,200[4-7])", r"\n\g<0>", SMALL_DATA))
    problem = check(path).setup.problem
    assert (type(problem), problem.steps, type(problem.model.shocks)) == (dj.NPL, 2, dj.shocks.Normal)
    assert not np.any(problem.model.operators(PARAMS)[1].as_matrix())


@pytest.mark.parametrize("start", ["1.0", "[0.5, 2.0]"])
def test_a_mixture_has_a_parameter_for_each_type(tmp_path, start):
    tables = """
        [estimator]
        name = "Mixture"
        varying = "price"
        [counterfactuals.cheap]
        params.price = "price / 2"
        [targets]
        gain = { quantity = "welfare_change", counterfactual = "cheap" }
        [analyses]
        breakdown = { target = "price[1]", threshold = 1, box.beta = [0, 0.9] }
    """
    plan = check(write_study(tmp_path, SMALL, *added(tables), "price = 1.0", f"price = {start}"))
    assert plan.describe()["Estimated"] == "cost, price, share_logits"
    assert plan.setup.estimated["price"].shape == (2,) and plan.setup.targets["gain"].shares is not None


@pytest.mark.parametrize("name", ["bus", "rust"])
def test_the_bundled_counts_are_those_of_rusts_files(name, public_data):
    own, original = (check(name, data=data).setup.problem for data in (None, public_data / "rust"))
    assert np.array_equal(own.counts, original.counts)
    assert np.array_equal(own.model.transitions.counts, original.model.transitions.counts)
