"""Models that are not shaped like the bus model, with simulated data. Only public names are used.

`dense300` has 300 states, three actions, eight parameters and full random transitions. `entry5` is a firm that
is in or out of a market with four AR(1) conditions of five levels each: 1,250 states and six parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import ddcjax as dj

LINEAR = ("entry3", "dense300", "dense1000", "entry5", "entry7")
FIXED = {"beta": 0.95}
# The counterfactual adds this to the first parameter.
SHIFT = 0.1
_OBSERVATIONS, _LEAST_VISITS = 50_000, 20


class Arrays(NamedTuple):
    """Utility is features @ theta. Each action's transition matrix is the Kronecker product of its factors."""

    features: np.ndarray
    factors: list


def dense(states, actions=3, parameters=8):
    rng = np.random.default_rng(1)
    weights = rng.gamma(0.05, size=(actions, 1, states, states))
    factors = weights / weights.sum(axis=-1, keepdims=True)
    return Arrays(rng.standard_normal((states, actions, parameters)), [list(each) for each in factors])


def entry(levels, persistence=0.9):
    """Each condition has variance one, and moves by Tauchen's method."""
    grid = np.linspace(-3, 3, levels)
    edges = np.r_[-np.inf, (grid[1:] + grid[:-1]) / 2, np.inf]
    chain = np.diff(ndtr((edges - persistence * grid[:, None]) / np.sqrt(1 - persistence**2)))
    state = np.indices((levels,) * 4 + (2,)).reshape(5, -1)
    conditions, entering = grid[state[:4]], 1 - state[4]
    features = np.zeros((state.shape[1], 2, 6))
    features[:, 1, 0], features[:, 1, 1:4] = 1, conditions[:3].T
    features[:, 1, 4], features[:, 1, 5] = -entering, -entering * conditions[3]
    return Arrays(features, [[chain] * 4 + [np.eye(2)[[action, action]]] for action in (0, 1)])


def arrays(name):
    return {"dense": dense, "entry": entry}[name[:5]](int(name[5:]))


def _truth(size):
    return {f"theta{k}": value for k, value in enumerate(np.resize([0.4, 0.2, -0.3, 0.6, 0.9, 0.1], size))}


def _index(features):
    names = list(_truth(features.shape[-1]))
    return lambda p: jnp.asarray(features) @ jnp.stack([p[name] for name in names])


def _transitions(factors):
    return [each[0] if len(each) == 1 else dj.transitions.Kronecker(*each) for each in factors]


def draw_counts(probabilities):
    visits = max(_LEAST_VISITS, _OBSERVATIONS // len(probabilities))
    return np.random.default_rng(2).multinomial(visits, probabilities / probabilities.sum(axis=1)[:, None])


def _fit(model, truth):
    counts = draw_counts(np.asarray(dj.solve(model, truth | FIXED).choice_probabilities))
    return dj.estimate(dj.NFXP(model, counts), truth, FIXED), {"welfare": welfare("theta0")}


def welfare(name, shift=SHIFT):
    return dj.Counterfactual(params=lambda p: p | {name: p[name] + shift}).welfare_change()


def linear_model(given):
    """The model, and the parameters that its data are drawn at."""
    return dj.Model(_index(given.features), _transitions(given.factors)), _truth(given.features.shape[-1])


def finite_horizon():
    """Thirty ages of 40 states."""
    features, factors = dense(40, parameters=4)
    index, age = _index(features), np.linspace(0, 1, 30)[:, None, None]
    model = dj.FiniteHorizon(
        lambda p: index(p) + p["ageing"] * age * np.arange(3), _transitions(factors), horizon=30
    )
    return _fit(model, _truth(4) | {"ageing": -0.5})


def mixture():
    """Two types of firm that differ in their entry cost: 500 firms over 100 periods."""
    firm = dj.models.entry_exit
    panel = firm.simulate_types(entry_costs=(0.5, 2.0), shares=(0.6, 0.4), units=500)
    problem = dj.Mixture(firm.model(), panel, varying="entry_cost", types=2, starts=1)
    return dj.estimate(problem, firm.START, firm.FIXED), {"welfare": problem.average(welfare("intercept"))}


def nested_logit():
    """200 states and four actions, of which two share a nest whose scale is estimated."""
    features, factors = dense(200, actions=4, parameters=5)
    shocks = dj.shocks.NestedLogit([["c", "d"]], scales="scale")
    model = dj.Model(_index(features), _transitions(factors), tuple("abcd"), shocks=shocks)
    return _fit(model, _truth(5) | {"scale": 0.6})


def nonlinear_utility():
    """200 states, with constant relative risk aversion over an income that depends on state and action."""
    features, factors = dense(200, parameters=5)
    index, income = _index(features[..., 1:]), np.exp(features[..., 0] / 2)

    def utility(p):
        return index(p) + p["weight"] * income ** (1 - p["aversion"]) / (1 - p["aversion"])

    return _fit(dj.Model(utility, _transitions(factors)), _truth(4) | {"weight": 1.0, "aversion": 2.0})


OTHERS = {each.__name__: each for each in (finite_horizon, mixture, nested_logit, nonlinear_utility)}


def problem(name):
    """The fit and the targets of a model in `LINEAR` or `OTHERS`."""
    return OTHERS[name]() if name in OTHERS else _fit(*linear_model(arrays(name)))


def betas(count):
    return np.linspace(0, 0.99, count)


def sweep(fit, targets, count):
    return dj.sweep(fit, {"beta": betas(count)}, targets)


def bootstrap(fit, targets, count):
    return dj.bootstrap(fit, targets, replicates=count)
