"""Small random models with linear utility, in the package's form and in plain arrays."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

import ddcjax as dj
from tests import plain

TRUTH = np.array([1.0, -0.5])


class Linear(eqx.Module):
    features: np.ndarray

    def __call__(self, p):
        return self.features[..., :2] @ p["theta"] + self.features[..., 2] * p["gamma"]


class Case(NamedTuple):
    features: np.ndarray
    transitions: np.ndarray
    counts: np.ndarray

    @classmethod
    def random(cls, seed, structure="renewal", actions=2):
        rng = np.random.default_rng(seed)
        features = rng.normal(size=(16, actions, 3))
        transitions = plain.random_transitions(rng, structure, actions=actions)
        probabilities = plain.solve(features[..., :2] @ TRUTH, transitions, 0.8)[1]
        return cls(features, transitions, rng.multinomial(300, probabilities).astype(float))

    def model(self):
        return dj.Model(Linear(self.features), self.transitions)

    def fit(self, beta=0.8, gamma=0.0, data=None):
        problem = dj.NFXP(self.model(), self.counts if data is None else data)
        return dj.estimate(problem, {"theta": np.zeros(2)}, {"beta": beta, "gamma": gamma})

    def plain_estimate(self, beta=0.8):
        return plain.estimate(self.features[..., :2], self.transitions, beta, self.counts, TRUTH)

    def plain_solution(self, theta, beta=0.8):
        return plain.solve(self.features[..., :2] @ theta, self.transitions, beta)
