"""Named states and their laws of motion, with no study file."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ddcjax as dj
from ddcjax.dynamic.states import StateSpace, numbered
from ddcjax.dynamic.transitions.laws import estimated_law, independent
from tests.dynamic.histories import ACTIONS, panel_of, renewal, said, simulated


def test_the_product_of_each_variables_law_is_that_of_their_counted_moves():
    frame = simulated(np.array([np.kron(each, [[0.9, 0.1], [0.2, 0.8]]) for each in renewal(certain=True)]))
    space = StateSpace({"wear": numbered("wear", 20, 0), "price": numbered("price", 2, 1)})
    assert space.index({"wear": 3, "price": 2}) == 7
    given = panel_of(frame), space
    laws = [
        estimated_law(*given, "wear", ACTIONS, "increments", reset="replace", step_after_reset=False),
        estimated_law(*given, "price", ACTIONS, "frequency", exogenous=True),
    ]
    found = [each.as_matrix() for each in independent(laws, space.shape, ACTIONS).operators()]

    moves = frame.assign(following=frame.groupby("unit").state.shift(-1)).dropna()
    price = pd.crosstab(moves.state % 2, moves.following % 2, normalize="index")
    rise = (moves.following // 2 - moves.state // 2)[(moves.choice == 0) & (moves.state < 38)].mean()
    np.testing.assert_allclose(found, [np.kron(each, price) for each in renewal(20, [1 - rise, rise], True)])


@pytest.mark.filterwarnings("ignore:No move is observed")
def test_clean_panels_of_several_variables_get_no_warning():
    space, found = StateSpace({"wear": numbered("wear", 6, 0), "price": numbered("price", 3, 0)}), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        units, price = rng.choice([2, 20, 400]), rng.dirichlet(np.full(3, 0.5), 3)
        chances = expit(3 * rng.normal(size=(18, 1)) + rng.normal(size=(units, 1, 1)))
        matrices = np.array([np.kron(each, price) for each in renewal(6)])
        frame = simulated(matrices, np.concatenate([1 - chances, chances], axis=2), units, 20, seed)
        given = panel_of(frame.assign(weight=rng.lognormal(0, seed % 3, len(frame)))), space
        laws = [
            estimated_law(*given, "wear", ACTIONS, "increments", reset="replace"),
            estimated_law(*given, "price", ACTIONS, "frequency", exogenous=True),
        ]
        products = [dj.transitions.Kronecker(each, price) for each in renewal(6)]
        for transitions in (independent(laws, space.shape, ACTIONS), products):
            found.append(said(dj.NFXP, dj.Model(lambda p: None, transitions, ACTIONS), given[0]))
    assert not any(found), found
