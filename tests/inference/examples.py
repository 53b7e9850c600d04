"""Small problems that the tests of inference share, so that each compiles once."""

import numpy as np

import ddcjax as dj
from ddcjax.inference.replication.resampling import Resampler
from ddcjax.models import entry_exit

UNITS, PERIODS, LEVELS = 120, 12, 3
TARGETS = {
    "welfare": dj.Counterfactual(params=lambda p: p | {"slope": 1.5 * p["slope"]}).welfare_change(),
    "ratio": lambda p: p["entry_cost"] / p["intercept"],
}
MEANS, ROWS = np.array([1.0, 2.0]), 40


def fit_firms(panel, estimator=dj.NFXP, **fixed):
    problem = estimator(entry_exit.model(panel, levels=LEVELS), panel)
    return dj.estimate(problem, entry_exit.START, entry_exit.FIXED | fixed)


def resampled(panel, fit, seed, index):
    """The panel behind one replicate, with a unit for each time that it was drawn."""
    times = Resampler(fit, "units", seed, "cluster")(index, index + 1).statistics["units"][0]
    drawn = np.repeat(np.arange(UNITS), times.astype(int))
    state, choice = (column.reshape(UNITS, PERIODS)[drawn].ravel() for column in (panel.state, panel.choice))
    return dj.Panel(unit=panel.unit, period=panel.period, state=state, choice=choice)


def plain_solution(theta, moves, beta=0.95):
    """Value and choice probabilities at (intercept, slope, entry cost), with the chain from counted moves."""
    chain = moves.reshape(LEVELS, LEVELS) / moves.reshape(LEVELS, LEVELS).sum(axis=1, keepdims=True)
    transitions = np.stack([np.kron(np.tile(action, (2, 1)), chain) for action in np.eye(2)])
    profit = theta[0] + theta[1] * np.arange(1, LEVELS + 1)
    utility = np.column_stack([np.zeros(2 * LEVELS), np.concatenate([profit - theta[2], profit])])
    value = np.zeros(2 * LEVELS)
    for _ in range(8):
        values = utility + beta * (transitions @ value).T
        best = np.logaddexp(*values.T)
        probabilities = np.exp(values - best[:, None])
        slope = np.eye(len(value)) - beta * np.einsum("sa,ast->st", probabilities, transitions)
        value = value - np.linalg.solve(slope, value - best)
    return value, probabilities


def plain_targets(theta, moves):
    gain = plain_solution(theta * [1, 1.5, 1], moves)[0] - plain_solution(theta, moves)[0]
    return np.array([*theta, gain.mean(), theta[2] / theta[0]])


def mean_rows(seed):
    return MEANS + np.random.default_rng(seed).standard_normal((ROWS, 2)) @ [[1, 0.5], [0, 1]]


def mean_problem(seed):
    return dj.GMM(lambda p, rows: rows - p["mean"], data=mean_rows(seed))


def vector(arrays, index=()):
    return np.concatenate([np.ravel(array[index]) for array in arrays.values()])
