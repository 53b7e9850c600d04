"""Solving and simulating games, against published values and plain NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import ddcjax as dj
from ddcjax.models import duopoly, dynamic_entry
from tests.games.plain_game import random_game

RANDOM = {"scale": 0.3, "crowding": 0.8, "switch": 0.5, "beta": 0.9}
# Pesendorfer and Schmidt-Dengler's equilibria i to iii: each firm's chance of being active, and the spectral radius.
DUOPOLY = [
    ([0.732634, 0.613483, 0.800214, 0.751526], [0.275728, 0.420449, 0.222790, 0.293796], 0.823),
    ([0.615285, 0.312290, 0.830913, 0.605955], [0.528064, 0.839828, 0.303089, 0.577600], 1.467),
    ([0.575571, 0.304508, 0.842312, 0.594810], [0.575571, 0.842312, 0.304508, 0.594810], 1.493),
]


def assert_is_equilibrium(found, plain):
    probabilities = np.asarray(found.choice_probabilities)
    values, responses = plain.best_response(probabilities)
    np.testing.assert_allclose(probabilities, responses, atol=1e-9)
    np.testing.assert_allclose(found.value, values, atol=1e-8)


@pytest.mark.slow
def test_the_steady_states_of_aguirregabiria_and_mira():
    game = dynamic_entry.game()
    table = {0: (3.6780, 0.5216, 0.7001), 1: (2.7669, 0.6922, 0.4975), 2: (1.9961, 0.7503, 0.3205)}
    for competition, expected in (table | {4: (1.2300, 0.5538, 0.1210)}).items():
        found = dj.solve(game, dynamic_entry.TRUTH | dynamic_entry.FIXED | {"RN": competition})
        active = np.asarray(found.choice_probabilities)[..., 1] * np.asarray(found.stationary_distribution())
        entrants = active * (1 - game.state_variables["last"].T)
        np.testing.assert_allclose([active.sum(), entrants.sum(), active[0].sum()], expected, atol=1e-4)


@pytest.mark.slow
def test_the_five_equilibria_of_the_duopoly_are_found_stored_and_solved_again(tmp_path):
    game, params = duopoly.game(), duopoly.TRUTH | duopoly.FIXED
    found = dj.equilibria(game, params)
    assert [each.stable for each in found] == [True, True, False, False, False] and not found.incomplete
    for first, second, radius in DUOPOLY:
        for pair in ([first, second], np.array([second, first])[:, [0, 2, 1, 3]]):
            (match,) = [
                each for each in found if np.allclose(each.choice_probabilities[..., 1], pair, atol=1e-6)
            ]
            assert match.spectral_radius == pytest.approx(radius, abs=1e-3)
    dj.save(found, tmp_path / "found.h5")
    loaded = dj.load(tmp_path / "found.h5")
    assert str(loaded) == str(found) and "may have missed" in str(loaded) and loaded.plot().axes
    again = dj.solve(game.near(loaded[2]), params)
    np.testing.assert_allclose(again.choice_probabilities, found[2].choice_probabilities, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 0, "terminal": (0,)},
        pytest.param({"seed": 1, "players": 3, "actions": 2, "symmetric": True}, marks=pytest.mark.slow),
    ],
)
def test_random_games_agree_with_plain_numpy(options):
    game, plain = random_game(**options)
    for scale in (0.3, -1.0):
        found, twin = dj.solve(game, RANDOM | {"scale": scale}), plain(RANDOM | {"scale": scale})
        assert_is_equilibrium(found, twin)
    chain = twin.chain(np.asarray(found.choice_probabilities))
    np.testing.assert_allclose(found.advance(np.eye(len(chain))[5]), chain[5], atol=1e-12)
    panel = dj.simulate(game, RANDOM | {"scale": scale}, units=20_000, periods=2, initial=5, seed=1)
    counts = np.bincount(panel.state[panel.period == 1], minlength=len(chain))
    # Some states are too rare for a normal approximation. Each tail is that of 4.5 standard deviations.
    assert (
        min(binom.cdf(counts, 20_000, chain[5]).min(), binom.sf(counts - 1, 20_000, chain[5]).min()) > 3.4e-6
    )


def test_a_game_of_one_player_is_the_model_of_one_agent():
    moves = np.random.default_rng(0).dirichlet(np.ones(3), (2, 3))
    params = {"cost": 0.7, "beta": 0.9999}
    model = dj.Model(
        lambda p: jnp.outer(jnp.arange(3.0), jnp.array([1, -p["cost"]])), list(moves), ("a", "b")
    )
    states = {"x": dj.PerPlayer([0, 1, 2], moves)}
    game = dj.Game(lambda i, s, a, p: s["x"][i] * jnp.where(a[i], -p["cost"], 1), 1, ("a", "b"), states)
    alone, found = dj.solve(model, params), dj.solve(game, params)
    np.testing.assert_allclose(found.choice_probabilities[0], alone.choice_probabilities, atol=1e-12)
    np.testing.assert_allclose(found.value[0], alone.value, rtol=1e-11)


def test_a_game_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(dj.InputError, match=r"40 players, 5,497,558,138,880 states.*GB.*fewer players"):
        dynamic_entry.game(40)


def test_a_false_claim_of_symmetry_is_refused():
    with pytest.raises(dj.InputError, match="not symmetric"):
        dj.solve(
            dynamic_entry.game(2, symmetric=True), {"FC": [0, 1], "RS": 0, "RN": 1, "EC": 1, "beta": 0.9}
        )
