"""What the estimators of a dynamic model refuse, and what they warn of."""

import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from tests.estimation import machine
from tests.estimation.machine import ACTIONS, CHOICES, FIXED, MOVES, START

MODEL = machine.model()
KNOWN = dj.Model(machine.utility, machine.TRANSITIONS, ACTIONS, terminal="scrap")
FUNCTION = dj.Model(machine.utility, machine.transitions, ACTIONS, terminal="scrap")


@pytest.mark.parametrize("estimator", [dj.MPEC, dj.CCP, dj.NPL, dj.ForwardSimulation, dj.FullLikelihood])
@pytest.mark.parametrize(
    ("model", "data", "fixed", "message"),
    [
        (CHOICES, MODEL, FIXED, "must be a ddcjax.Model"),
        (MODEL, "panel.csv", FIXED, "read_panel"),
        (MODEL, CHOICES.T, FIXED, r"shape \(states, actions\)"),
        (MODEL, -CHOICES, FIXED, "not negative"),
        (MODEL, 0 * CHOICES, FIXED, "no choices"),
        (MODEL, CHOICES + 1, FIXED, "'repair' in state 0, where it is not available"),
        (MODEL, CHOICES, FIXED | {"beta": 1.0}, "beta must lie"),
        (MODEL, CHOICES, {"scrap": -4.0}, "'beta' was not given"),
    ],
)
def test_every_estimator_refuses_bad_data(estimator, model, data, fixed, message):
    with pytest.raises(dj.InputError, match=message):
        dj.estimate(estimator(model, data), START, fixed)


@pytest.mark.parametrize(
    ("estimator", "model", "options", "message"),
    [
        (dj.CCP, MODEL, {"method": "distanse"}, "Did you mean 'distance'"),
        (dj.CCP, MODEL, {"weight": "identity"}, "Add method='distance'"),
        (dj.CCP, MODEL, {"method": "distance", "weight": np.eye(5)}, "must have 10 rows"),
        (dj.CCP, MODEL, {"method": "distance", "weight": -np.ones(10)}, "positive semidefinite"),
        (dj.CCP, MODEL, {"method": "distance", "reference": "repair"}, "not available in state 0"),
        (dj.NPL, MODEL, {"steps": 0}, "steps must be a whole number"),
        (dj.ForwardSimulation, MODEL, {"method": "moments"}, "Unknown method"),
        (dj.ForwardSimulation, MODEL, {"paths": 0}, "paths must be a whole number"),
        (dj.ForwardSimulation, MODEL, {"periods": 2.5}, "periods must be a whole number"),
        (dj.ForwardSimulation, MODEL, {"seed": -1}, "seed must be a whole number"),
        (dj.ForwardSimulation, MODEL, {"seed": 2**63}, "seed must be below"),
        (dj.ForwardSimulation, MODEL, {"periods": 10**9}, "too much memory"),
        (dj.ForwardSimulation, MODEL, {"paths": 10**9}, "too much memory"),
        (dj.ForwardSimulation, FUNCTION, {}, "cannot be a function of the parameters"),
        (dj.FullLikelihood, KNOWN, {}, "transitions are known"),
        (dj.FullLikelihood, MODEL, {"moves": MOVES}, "Leave it out"),
        (dj.FullLikelihood, FUNCTION, {}, "give a Panel, or counts of choices with moves="),
        (dj.FullLikelihood, FUNCTION, {"moves": MOVES[0]}, r"shape \(actions, states, states\)"),
        (dj.FullLikelihood, FUNCTION, {"moves": 0 * MOVES}, "no move to count"),
        (dj.FullLikelihood, FUNCTION, {"moves": MOVES + 1}, "from state 0 to 2 after 'run'"),
    ],
)
def test_bad_options_are_refused(estimator, model, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.estimate(estimator(model, CHOICES, **options), START, FIXED | {"stay": 0.4})


def test_the_name_of_the_transition_probabilities_is_taken():
    with pytest.raises(dj.InputError, match="for 5 transition probabilities"):
        dj.estimate(dj.FullLikelihood(MODEL, CHOICES), START | {"transitions": 1.0}, FIXED)


def test_paths_must_be_long_enough_for_beta():
    # Each action leads to a state of its own for ever, so only discounting makes its effect fade.
    lasting = np.stack([np.eye(3)[[1, 1, 2]], np.eye(3)[[2, 1, 2]]])
    model, counts = dj.Model(lambda p: p["gain"] * jnp.eye(3, 2), lasting), np.full((3, 2), 10)
    problem = dj.ForwardSimulation(model, counts, paths=25).prepared({"gain": 0.0}, {"beta": 0.5})[0]
    assert 0.5 ** len(problem.visits) < 1e-3
    with pytest.warns(dj.ValidityWarning, match="At beta = 0.9, paths of 12 periods leave out up to 28%"):
        problem.check_fixed("beta", np.array([0.5, 0.9]))
    with pytest.warns(dj.ValidityWarning, match="Raise periods"):
        dj.ForwardSimulation(model, counts, paths=25, periods=12).prepared({"gain": 0.0}, {"beta": 0.9})
    with pytest.raises(dj.InputError, match="Set periods="):
        dj.estimate(dj.ForwardSimulation(model, counts), {"gain": 0.0}, {"beta": 0.9999})
