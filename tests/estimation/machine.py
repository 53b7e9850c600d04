"""A small model with three actions, one terminal and one not always available, and its plain estimators."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import root
from scipy.special import softmax

import ddcjax as dj
from tests import plain

STATES, ACTIONS = 5, ("run", "repair", "scrap")
TRUTH = {"wear": 0.5, "repair": 1.2}
START = {"wear": 0.1, "repair": 0.1}
FIXED = {"beta": 0.9, "scrap": -4.0}
AVAILABLE = np.ones((STATES, 3), bool)
AVAILABLE[0, 1] = False

TRANSITIONS = np.zeros((3, STATES, STATES))
TRANSITIONS[0] = 0.4 * np.eye(STATES) + 0.6 * np.eye(STATES, k=1)
TRANSITIONS[0, -1, -1] = 1
TRANSITIONS[1, :, :2] = 0.7, 0.3


def utility(p, xp=jnp):
    age = np.arange(STATES)
    table = xp.stack([-p["wear"] * age, -p["repair"] - 0.1 * age, p["scrap"] + 0 * age], axis=1)
    return xp.where(AVAILABLE, table, -np.inf)


def transitions(p, xp=jnp):
    """As a function of the chance that a running machine stays as it is."""
    run = (
        p["stay"] * np.eye(STATES)
        + (1 - p["stay"]) * np.eye(STATES)[np.minimum(np.arange(1, STATES + 1), STATES - 1)]
    )
    return xp.stack([run, *TRANSITIONS[1:]])


def probabilities(p, transitions=TRANSITIONS):
    return plain.solve(utility(p, np), transitions, p["beta"])[1]


def draw(seed=0):
    """Counts of choices and of moves. The moves are few, so that their error matters."""
    rng = np.random.default_rng(seed)
    choices = rng.multinomial(4000, probabilities(TRUTH | FIXED))
    moves = np.zeros_like(TRANSITIONS)
    moves[:2] = rng.multinomial(150, TRANSITIONS[:2])
    return choices * 1.0, moves


CHOICES, MOVES = draw()


def model(moves=MOVES):
    estimate = dj.transitions.frequencies(dj.Counts(moves), STATES, ACTIONS, reset="repair", terminal="scrap")
    return dj.Model(utility, estimate, ACTIONS, terminal="scrap")


def shares(counts):
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1e-300)


def estimated_transitions(moves=MOVES):
    return shares(np.stack([moves[0], np.tile(moves[1].sum(axis=0), (STATES, 1)), moves[2]]))


def logarithm(table):
    return np.log(np.where(table != 0, table, 1))


def implied_values(p, beliefs, transitions):
    """Each action's value, if later choices follow `beliefs`."""
    finite = np.where(AVAILABLE, utility(p, np), 0)
    flow = np.sum(beliefs * (finite - logarithm(beliefs)), axis=1)
    chain = np.einsum("sa,ast->st", beliefs, transitions)
    value = np.linalg.solve(np.eye(STATES) - p["beta"] * chain, flow)
    return utility(p, np) + p["beta"] * (transitions @ value).T


def gradient(criterion, x, step=1e-4):
    """By five-point differences."""
    near, far = (
        np.array([criterion(x + h) - criterion(x - h) for h in size * np.eye(len(x))])
        for size in (step, 2 * step)
    )
    return (8 * near - far) / (12 * step)


def minimise(criterion, start):
    return root(lambda x: gradient(criterion, x), start, tol=1e-10).x


def named(vector):
    return dict(zip(TRUTH, vector, strict=True)) | FIXED


def pseudo_likelihood_steps(steps, beliefs, choices=CHOICES, moves=MOVES):
    """The estimates after this many steps of NPL."""
    transitions, estimate = estimated_transitions(moves), np.array(list(TRUTH.values()))
    for _ in range(steps):

        def response(x, beliefs=beliefs):
            return softmax(implied_values(named(x), beliefs, transitions), axis=1)

        estimate = minimise(lambda x: -np.sum(choices * logarithm(response(x))), estimate)
        beliefs = response(estimate)
    return estimate
