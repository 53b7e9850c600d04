"""Laws of motion in study files: what `check` says of them, and what a draft chooses."""

import re
import tomllib

import numpy as np
import pytest

import ddcjax as dj
from ddcjax.errors import InputError
from ddcjax.study import check
from ddcjax.study.draft.roles import guess_roles
from ddcjax.study.draft.writing import write_study
from tests.dynamic.histories import climbing, mistimed, odometer, renewal, simulated

FLEET, PRICE = simulated(renewal()), np.array([[0.9, 0.1], [0.2, 0.8]])
STUDY = """
parameters.cost = 1.0
fixed.beta = 0.9
actions = { keep = "0", replace = "-cost" }
[data]
file = "panel.csv"
unit = "unit"
period = "period"
choice = "choice"
"""
ONE = STUDY + '[states.state]\nsize = 90\ntransitions = { method = "increments", reset = "replace" }\n'
TWO = f"""{STUDY}[states.wear]
size = 20
transitions = {{ method = "increments", reset = "replace" }}
[states.price]
size = 2
transitions = {{ method = "frequency", exogenous = true }}
"""


def checked(folder, frame, text):
    frame.to_csv(folder / "panel.csv", index=False)
    (folder / "study.toml").write_text(text)
    return check(folder / "study.toml")


def said(*arguments):
    try:
        return " ".join(each for each in checked(*arguments).warnings if "contradict" in each)
    except InputError as error:
        return str(error)


def with_price(matrices):
    frame = simulated(np.array(matrices), units=200)
    return frame.assign(wear=frame.state // 2, price=frame.state % 2).drop(columns="state")


MARKET = with_price([np.kron(each, PRICE) for each in renewal()])


@pytest.mark.parametrize(
    ("frame", "advice", "table"),
    [
        (mistimed(FLEET, 1), "choice_lag = 1", "[data]"),
        (mistimed(FLEET, -1), "choice_lag = -1", "[data]"),
        (odometer(FLEET), "since_reset = 'replace'", "[states.state]"),
    ],
    ids=["late", "early", "odometer"],
)
def test_the_advice_of_check_can_be_pasted(tmp_path, frame, advice, table):
    assert advice in said(tmp_path, frame, ONE)
    plan = checked(tmp_path, frame, ONE.replace(table, f"{table}\n{advice}"))
    found = plan.setup.seen.panel.to_frame()
    assert plan.warnings == () and len(found.merge(FLEET)) == len(found) >= len(FLEET) - 80


def test_a_matrix_from_a_file_is_compared_even_if_the_estimator_gets_only_counts(tmp_path):
    text = ONE.replace('"increments"', '"file", file = "keep.txt"').replace(
        "[data]", "[data]\nskip_first = true"
    )
    frame = simulated(renewal(certain=True))
    np.savetxt(tmp_path / "keep.txt", climbing(90, [0.4, 0.6]))
    assert not said(tmp_path, frame, text)
    np.savetxt(tmp_path / "keep.txt", climbing(90, [0.4, 0, 0.6]))
    assert "after 'keep' are impossible" in said(tmp_path, frame, text)


def test_each_variable_is_compared_with_its_own_law(tmp_path):
    wear, new = renewal()
    assert not said(tmp_path, MARKET, TWO)
    assert "choice_lag = 1" in said(tmp_path, mistimed(MARKET, 1), TWO)
    moved = with_price([np.kron(wear, PRICE), np.kron(new, np.full((2, 2), 0.5))])
    assert "'price' is declared exogenous" in said(tmp_path, moved, TWO)
    strained = sum(
        np.kron(climbing(20, [1 - p, p]), PRICE * np.eye(2)[:, [k]]) for k, p in enumerate([0.3, 0.8])
    )
    found = said(tmp_path, with_price([strained, np.kron(new, PRICE)]), TWO)
    assert "'wear' moves depends on the value of 'price'" in found
    certain = with_price([np.kron(each, PRICE) for each in renewal(certain=True)])
    assert re.search("'wear' is on average.*step_after_reset = false", said(tmp_path, certain, TWO))


@pytest.mark.parametrize("name", ["bus", "rust"])
def test_the_bundled_studies_get_no_warning(name, public_data):
    assert check(name).warnings == check(name, data=public_data / "rust").warnings == ()


def drafted(folder, frame, **settings):
    frame.to_csv(folder / "panel.csv", index=False)
    path = write_study(folder / "draft.toml", str(folder / "panel.csv"), settings)
    assert not [each for each in check(path).warnings if "contradict" in each]
    return tomllib.loads(path.read_text())


RENEWS, BY_FREQUENCY = {"reset": ["choice_1"]}, {"method": "frequency", "unvisited": "stay"}
STEPS, EVEN = {"method": "increments"}, np.full((20, 2), 0.5)
SCHOOL = np.array([np.eye(20), climbing(20, [0, 1])])
LAWS = {
    "step after reset": (FLEET, STEPS | RENEWS),
    "dates": (FLEET.assign(period=[f"{1990 + t // 4}Q{t % 4 + 1}" for t in FLEET.period]), STEPS | RENEWS),
    "from five": (FLEET.assign(state=FLEET.state + 5), STEPS | RENEWS),
    "certain reset": (simulated(renewal(6, [0, 1], True)), STEPS | RENEWS | {"step_after_reset": False}),
    "no reset": (simulated(np.array([climbing(20, [0.5, 0.5])] * 2), EVEN), STEPS),
    "steps by action": (simulated(SCHOOL, EVEN), BY_FREQUENCY),
    "few steps by action": (simulated(SCHOOL, EVEN, units=5, periods=8), BY_FREQUENCY),
    "repair": (simulated(np.array([renewal()[0], np.eye(20)[np.arange(20) // 2]])), BY_FREQUENCY),
    "bins": (FLEET.assign(state=FLEET.state + 0.5), BY_FREQUENCY | RENEWS),
    "late": (mistimed(FLEET, 1), STEPS | RENEWS),
    "early": (mistimed(FLEET, -1), STEPS | RENEWS),
}


@pytest.mark.filterwarnings("ignore:.*The draft sets choice_lag")
@pytest.mark.parametrize("case", LAWS)
def test_a_draft_chooses_the_law_that_made_the_data(tmp_path, case):
    study = drafted(tmp_path, LAWS[case][0])
    assert study["transitions"] == LAWS[case][1]
    assert study["data"].get("choice_lag") == {"late": 1, "early": -1}.get(case)


def test_a_draft_gives_independent_variables_their_own_laws(tmp_path):
    states = drafted(tmp_path, MARKET, state="wear,price")["states"]
    assert states["wear"]["transitions"] == STEPS | RENEWS
    assert states["price"]["transitions"] == BY_FREQUENCY | {"exogenous": True}


@pytest.mark.parametrize(
    ("names", "extra"),
    [
        (("van_id", "time_id", "wear", "action_id"), {"Unnamed: 0": FLEET.period}),
        (("van", "age", "wear", "sold"), {"index": FLEET.index, "weight": 1 + FLEET.unit % 3}),
        (("van_id", "month", "wear", "replaced"), {"depot_id": FLEET.unit // 9, "year": FLEET.period // 12}),
        (("firm", "year", "wear", "exit"), {"state": FLEET.unit % 5, "female": FLEET.unit % 2}),
        (("van", "age", "wear", "choice"), {"miles": np.random.default_rng(0).random(len(FLEET)).round(9)}),
    ],
    ids=["pandas index", "row numbers", "coarser columns", "constant within units", "measurement first"],
)
def test_a_draft_finds_the_roles_among_other_columns(names, extra):
    frame = FLEET.set_axis(names, axis=1).assign(**extra)[[*extra, *names]]
    roles = guess_roles(frame, {})
    assert [roles[role] for role in ("unit", "period", "state", "choice")] == [[name] for name in names]


def test_a_draft_takes_the_previous_choice_for_a_state():
    frame = FLEET[["unit", "period"]].assign(active=FLEET.choice, was_active=mistimed(FLEET, 1).choice)
    roles = guess_roles(frame, {})
    assert (roles["choice"], roles["state"]) == (["active"], ["was_active"])


@pytest.mark.slow
def test_laws_by_variable_serve_a_monte_carlo_study_and_the_full_likelihood(tmp_path):
    setup = checked(tmp_path, MARKET, TWO).setup
    fit = dj.estimate(setup.problem, setup.start, setup.fixed)
    study = dj.monte_carlo(fit, units=200, periods=30, datasets=50)
    spread = study.value["cost"].std() / np.sqrt(50)
    assert study.converged.all() and abs(study.value["cost"].mean() - fit.params["cost"]) < 4 * spread

    # Utility is the same in every state, so the choices say nothing of the moves, and both stages separate.
    setup = checked(tmp_path, MARKET, 'estimator = "FullLikelihood"' + TWO).setup
    full = dj.estimate(setup.problem, setup.start, setup.fixed)
    assert full.params["cost"] == pytest.approx(fit.params["cost"], rel=1e-7)
    for joint, counted in zip(
        *(each.problem.model.operators(each.all_params) for each in (full, fit)), strict=True
    ):
        np.testing.assert_allclose(joint.as_matrix(), counted.as_matrix(), atol=1e-7)
