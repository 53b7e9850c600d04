import numpy as np
import pytest

import ddcjax as dj
from ddcjax.models import entry_exit

PARAMS = entry_exit.TRUTH | entry_exit.FIXED


def test_entry_probabilities_match_the_reference():
    serving = dj.solve(entry_exit.model(), PARAMS).choice_probabilities[:, 1]
    was_out = [0.30068705, 0.34843634, 0.40064852, 0.45517745, 0.50948413]
    was_in = [0.53891406, 0.59244459, 0.64502377, 0.69428457, 0.73845254]
    np.testing.assert_allclose(serving, was_out + was_in, atol=1e-8, rtol=0)


def test_an_exit_cost_is_an_entry_cost_paid_later():
    moved = PARAMS | {"exit_cost": 0.4, "entry_cost": 0.6, "intercept": -0.5 - 0.05 * 0.4}
    one, other = (dj.solve(entry_exit.model(), p).choice_probabilities for p in (PARAMS, moved))
    np.testing.assert_allclose(one, other, atol=1e-12)


def test_firms_start_out_at_the_long_run_distribution():
    start = entry_exit.initial_distribution(7)
    np.testing.assert_allclose(start[:7] @ entry_exit.profit_chain(7), start[:7])
    assert start[:7].sum() == pytest.approx(1)


def test_the_estimated_chain_pools_all_moves():
    panel = entry_exit.simulate(units=200, periods=20)
    state, choice = panel.state.reshape(200, 20), panel.choice.reshape(200, 20)
    np.testing.assert_array_equal(state[:, 1:] // 5, choice[:, :-1])
    moves = np.zeros((5, 5))
    np.add.at(moves, (state[:, :-1] % 5, state[:, 1:] % 5), 1)
    for data in (panel, dj.Counts(moves)):
        model = entry_exit.model(data)
        entering = model.operators({})[1].as_matrix()
        np.testing.assert_allclose(entering[:5, 5:], moves / moves.sum(axis=1, keepdims=True))
    cells = model.transitions.outcome(state[:, :-1], choice[:, :-1], state[:, 1:])
    np.testing.assert_array_equal(np.bincount(cells.ravel()), moves.ravel())


def test_a_firm_keeps_its_type():
    mixed = entry_exit.simulate_types([-2.0, 50.0], [0.3, 0.7], units=200, periods=20).choice.reshape(200, 20)
    keen = entry_exit.simulate({"entry_cost": -2.0}, units=200, periods=20).choice.reshape(200, 20)
    enters = mixed.any(axis=1)
    np.testing.assert_array_equal(mixed[enters], keen[enters])
    assert enters.mean() == pytest.approx(0.3, abs=0.08)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: entry_exit.model(levels=1), "at least 2"),
        (lambda: entry_exit.model(np.eye(5)), "Panel, or Counts"),
        (lambda: entry_exit.simulate({"entry": 2.0}), "entry_cost"),
        (lambda: entry_exit.simulate_types([1, 2], [0.5, 0.6]), "sum to one"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
