"""Declared laws of motion beside panels that follow them, and panels that do not. Nothing is solved."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import ddcjax as dj
from ddcjax.dynamic.transitions.moves import Moves
from ddcjax.models import bus
from tests.dynamic.histories import ACTIONS, climbing, mistimed, odometer, panel_of, renewal, said, simulated

FLEET = simulated(renewal())


def increments(frame, size=20, reset="replace", **options):
    return said(dj.transitions.increments, panel_of(frame), size, ACTIONS, reset=reset, **options)


def frequencies(frame, size=20, reset="replace"):
    return said(dj.transitions.frequencies, panel_of(frame), size, ACTIONS, reset=reset)


def declared(frame, transitions=None, actions=ACTIONS, **options):
    model = dj.Model(lambda p: None, renewal() if transitions is None else transitions, actions, **options)
    return said(dj.NFXP, model, panel_of(frame))


@pytest.mark.parametrize("compare", [increments, frequencies, declared])
@pytest.mark.parametrize(("lag", "word"), [(1, "late"), (-1, "early")])
def test_a_mistimed_choice_is_named_and_the_remedy_restores_the_data(compare, lag, word):
    wrong = mistimed(FLEET, lag)
    assert f"one row {word}" in compare(wrong) and f"align_choices(panel, lag={lag})" in compare(wrong)
    restored = dj.transitions.align_choices(panel_of(wrong), lag).to_frame()
    expected = FLEET[FLEET.period != (39 if lag == 1 else 0)]
    assert np.array_equal(restored, expected) and not compare(restored)


@pytest.mark.parametrize("lag", [1, -1])
def test_mistiming_shows_without_a_declared_reset_and_where_moves_are_certain(lag):
    assert f"lag={lag}" in frequencies(mistimed(FLEET, lag), reset=())
    investment = np.array([climbing(8, [0.7, 0.3])[::-1, ::-1], climbing(8, [0.3, 0.7])])
    firms = simulated(investment, np.full((8, 2), 0.5))
    assert f"lag={lag}" in frequencies(mistimed(firms, lag), 8, ())
    ageing = renewal(steps=[0, 1], certain=True)
    wrong = mistimed(simulated(ageing), lag)
    assert all(
        f"lag={lag}" in each for each in (frequencies(wrong), increments(wrong), declared(wrong, ageing))
    )


def test_choices_are_not_moved_across_a_gap():
    panel = dj.Panel(unit=[7, 7, 7, 7, 9], period=[0, 1, 3, 4, 5], state=range(5), choice=[0, 1, 2, 3, 4])
    assert dj.transitions.align_choices(panel, 1).to_frame().values.tolist() == [[7, 0, 0, 1], [7, 3, 2, 3]]
    with pytest.raises(dj.InputError, match="lag must be 1"):
        dj.transitions.align_choices(panel, 2)


def test_states_still_count_from_zero_once_the_only_rows_in_state_zero_are_dropped():
    frame = {"unit": [1] * 3, "period": [0, 1, 2], "state": [0, 1, 2], "choice": [1, 0, 0]}
    panel = dj.transitions.align_choices(dj.read_panel(frame, **{name: name for name in frame}), -1)
    assert panel.choice_counts(3, ACTIONS).total.tolist() == [[0, 0], [0, 1], [1, 0]]


def test_a_state_that_is_never_reset_is_named_and_the_remedy_restores_it():
    total = odometer(FLEET)
    found = [increments(total, 90), frequencies(total, 90), declared(total, renewal(90)), increments(total)]
    found += [increments(total, 90, step_after_reset=False), increments(total[total.unit < 4], 90)]
    assert all("never falls" in each and "since_reset" in each for each in found), found
    restored = dj.transitions.since_reset(panel_of(total), ACTIONS, "replace")
    assert np.array_equal(restored.state, FLEET.state)
    with pytest.raises(dj.InputError, match="not a running total"):
        dj.transitions.since_reset(panel_of(FLEET), ACTIONS, "replace")


def test_the_step_after_a_reset_is_compared():
    certain = simulated(renewal(certain=True))
    assert "step_after_reset=False" in increments(certain) and not increments(certain, step_after_reset=False)
    assert "step_after_reset=True" in increments(FLEET, step_after_reset=False)
    assert not increments(certain, check=False)
    assert "step_after_reset=False" in increments(simulated(renewal(90, [0, 1], True), periods=200), 90)
    used = simulated(np.array([climbing(20, [0.4, 0.6]), np.eye(20)[[3] * 20]]))
    assert "with the same reset" in increments(used) and not frequencies(used)


@pytest.mark.parametrize("after", [np.maximum(np.arange(20) - 2, 0), np.arange(20) // 2])
def test_a_repair_is_not_a_reset(after):
    frame = simulated(np.array([climbing(20, [0.4, 0.6]), np.eye(20)[after]]))
    assert "Take it out of reset" in frequencies(frame) and "Take it out of reset" in increments(frame)
    assert "after 'replace'" in increments(frame, reset=()) and not frequencies(frame, reset=())


def test_increments_must_be_alike_for_all_actions_and_states():
    even = np.full((20, 2), 0.5)
    by_action = simulated(np.array([climbing(20, [0.7, 0.3]), climbing(20, [0.4, 0.6])]), even)
    assert "move the state differently" in increments(by_action, reset=())
    capped = simulated(renewal(6), np.tile([0.95, 0.05], (6, 1)))
    assert "give the model 6 states" in increments(capped) and not increments(capped, 6)
    slowing = np.vstack([climbing(20, [0.1, 0.9])[:8], climbing(20, [0.8, 0.2])[8:]])
    assert "other steps where it is high" in increments(
        simulated(np.array([slowing] * 2), even, periods=16), reset=()
    )


FORMS = {
    "dense": lambda m: [dj.transitions.Dense(each) for each in m],
    "detected": lambda m: m,
    "sparse": lambda m: [dj.transitions.Sparse(*each.nonzero(), each[each > 0], 20) for each in m],
    "scipy": lambda m: list(map(scipy.sparse.csr_array, m)),
}


@pytest.mark.parametrize("form", FORMS)
def test_declared_matrices_are_compared(form):
    def found(matrices, frame=FLEET):
        return declared(frame, FORMS[form](matrices))

    assert not found(renewal())
    assert "swapped" in found(renewal()[::-1])
    assert "where its matrix gives 80%" in found(renewal(steps=[0.8, 0.2]))
    assert "after 'replace' are impossible" in found(renewal(certain=True))
    typo = FLEET.assign(state=np.where(FLEET.index == 39, 19, FLEET.state))
    assert "1 of " in found(renewal(), typo) and "unit 0, period 38" in found(renewal(), typo)
    longer = simulated(renewal(steps=[0.2, 0.1, 0.7]))
    assert "ends higher" in found(renewal(steps=[0.2, 0.7, 0.1]), longer)


def test_transitions_estimated_from_other_data_are_compared():
    def found(counts):
        return declared(FLEET, dj.transitions.increments(counts, 20, ACTIONS, reset="replace"))

    assert "its matrix gives" in found([900, 100]) and not found([410, 590]) and not found([9, 1])


def test_a_unit_must_leave_after_a_terminal_action():
    assert "seen again" in declared(FLEET, terminal="replace")
    assert not declared(FLEET[FLEET.groupby("unit").choice.cumsum() <= FLEET.choice], terminal="replace")


@pytest.mark.filterwarnings("ignore:.*never visited")
def test_each_variable_of_a_product_is_compared():
    price = np.array([[0.9, 0.1], [0.2, 0.8]])
    frame = simulated(np.array([np.kron(each, price) for each in renewal()]))

    def found(chain):
        return declared(frame, [dj.transitions.Kronecker(each, chain) for each in renewal()])

    assert not found(price) and "state variable 2" in found(np.full((2, 2), 0.5))
    assert "lag=1" in frequencies(mistimed(frame, 1), 40, ())
    panel = dj.read_panel(
        frame.assign(wear=frame.state // 2, price=frame.state % 2),
        **{"unit": "unit", "period": "period", "choice": "choice", "state": ["wear", "price"]},
    )
    assert "where 'price' goes" in said(
        dj.transitions.frequencies, panel, panel.n_states, ACTIONS, reset="replace"
    )


def test_each_age_of_a_finite_horizon_is_compared():
    by_age = np.array([renewal(5, [1 - rise, rise]) for rise in (0.9, 0.9, 0.1, 0.1)])
    frame = simulated(by_age, units=500, periods=4)

    def found(transitions):
        model = dj.FiniteHorizon(lambda p: None, transitions, ACTIONS, horizon=4)
        return said(dj.NFXP, model, model.with_ages(panel_of(frame)))

    assert not found(by_age) and "At age 0" in found(by_age[::-1]) and "gives" in found(by_age[0])


def test_a_long_panel_is_compared_on_a_bounded_part():
    frame = simulated(renewal(), units=4000, periods=50)
    assert 60_000 < len(Moves.of(panel_of(frame), ACTIONS)) <= 2**16
    assert not increments(frame) and not declared(frame) and "lag=1" in increments(mistimed(frame, 1))


def clean_case(seed):
    """What is said of a panel that follows its law, with unobserved types, gaps and perhaps weights."""
    rng = np.random.default_rng(seed)
    size, units = rng.choice([3, 6, 20, 60]), rng.choice([1, 3, 20, 300])
    certain, is_renewal = bool(rng.integers(2)), seed % 2
    if is_renewal:
        matrices = renewal(size, rng.dirichlet(np.ones(min(size - 1, rng.integers(2, 5)))), certain)
    else:
        matrices = rng.dirichlet(np.full(size, rng.choice([0.05, 1])), (rng.integers(2, 6), size))
        matrices[:] = matrices[0] if certain else matrices
    tastes = rng.normal(size=(size, len(matrices))) * rng.choice([0.3, 4]) + rng.normal(
        size=(units, 1, len(matrices))
    )
    chances = np.exp(tastes - 2 * np.arange(len(matrices)) * is_renewal)
    chances /= chances.sum(axis=2, keepdims=True)
    frame = simulated(matrices, chances, units, rng.choice([4, 15, 60]), seed, rng.integers(size, size=units))
    frame = frame[(rng.random(len(frame)) < 0.9) | (frame.period == 0)]
    if seed % 3 == 0:
        frame = frame.assign(weight=1e3 * rng.lognormal(0, 2, units)[frame.unit])
    actions = ("keep", "replace", "a", "b", "c")[: len(matrices)]
    found = [
        declared(frame, matrices, actions),
        said(dj.transitions.frequencies, panel_of(frame), size, actions),
    ]
    if is_renewal:
        found += [frequencies(frame, size), increments(frame, size, step_after_reset=not certain)]
    return [each for each in found if "contradict" in each or "likely cause" in each]


def test_clean_panels_get_no_warning():
    assert not {seed: found for seed in range(150) if (found := clean_case(seed))}


@pytest.mark.parametrize(
    "groups", [[3], [4], [1, 2, 3], [1, 2, 3, 4], [5], [6], [7], [8], range(1, 9)], ids=str
)
@pytest.mark.parametrize("size", [90, 175])
def test_rusts_data_get_no_warning_in_either_convention(public_data, groups, size):
    panel = dj.data.read_rust(public_data / "rust", groups, size)
    frame, counts = panel.to_frame(), panel.increment_counts(ACTIONS)
    assert not frequencies(frame, size)
    for convention in bus.CONVENTIONS:
        for steps in (panel, counts, counts.total / counts.total.sum()):
            assert not said(lambda: dj.NFXP(bus.model(steps, convention, n_states=size), panel))  # noqa: B023
        for origin in (None, -1):
            options = {"step_after_reset": convention == "rust", "reset_from": origin}
            assert not increments(frame.drop(columns="increment"), size, **options)


def test_faults_put_into_rusts_data_are_named(public_data):
    frame = pd.read_csv(public_data / "rust" / "group4_panel.csv").drop(columns="mileage")
    frame.columns = ["unit", "period", "state", "choice"]
    for compare in (increments, frequencies):
        assert "lag=1" in compare(mistimed(frame, 1), 90) and "lag=-1" in compare(mistimed(frame, -1), 90)
        assert "never falls" in compare(odometer(frame), 90)
