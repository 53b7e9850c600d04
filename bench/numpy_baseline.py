"""A logit model with linear utility in NumPy and SciPy: Newton's method, with a dense LU at each step."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.special import logsumexp, softmax

_TOLERANCE, _MOST_STEPS = 1e-9, 30


class Linearised(NamedTuple):
    """Bellman's equation V = log sum_a exp(u_a + beta F_a V), at some theta and V."""

    step: np.ndarray  # Newton's step in V
    tangents: np.ndarray  # dV / d(theta, beta)
    log_slopes: np.ndarray  # d log P(a | s) / d(theta, beta)
    probabilities: np.ndarray  # after the step, to first order
    factors: tuple


class Baseline:
    def __init__(self, arrays, shift):
        self.features, self.shift = arrays.features, shift * np.eye(arrays.features.shape[-1])[0]
        self.transitions = np.stack([reduce(np.kron, each) for each in arrays.factors])

    def _expected(self, values):
        return np.moveaxis(self.transitions @ values, 0, 1)

    def _linearise(self, theta, beta, value):
        following = self._expected(value)
        by_action = self.features @ theta + beta * following
        chances = softmax(by_action, axis=1)
        matrix = np.einsum("sa,ast->st", -beta * chances, self.transitions)
        matrix.flat[:: len(value) + 1] += 1
        # LAPACK reads columns, so it factorises the transpose with no copy.
        factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)
        direct = np.dstack([self.features, following])
        given = np.c_[logsumexp(by_action, axis=1) - value, np.einsum("sa,sak->sk", chances, direct)]
        solved = lu_solve(factors, given, trans=1, check_finite=False)
        moved = beta * self._expected(solved)
        slopes, chances = direct + moved[..., 1:], softmax(by_action + moved[..., 0], axis=1)
        slopes -= np.einsum("sa,sak->sk", chances, slopes)[:, None]
        return Linearised(solved[:, 0], solved[:, 1:], slopes, chances, factors)

    def _likelihood_derivatives(self, at, beta, counts):
        """The gradient in theta, and its derivative in theta and then beta."""
        visits = counts.sum(axis=1)[:, None]
        surprise = np.einsum("sa,ast->t", counts - visits * at.probabilities, self.transitions)
        multipliers = lu_solve(at.factors, beta * surprise, check_finite=False)
        weights = (multipliers[:, None] - visits) * at.probabilities
        second = np.einsum("sa,sak,sal->kl", weights, at.log_slopes[..., :-1], at.log_slopes)
        reached = np.einsum("sa,ast->t", multipliers[:, None] * at.probabilities, self.transitions)
        second[:, -1] += (surprise + reached) @ at.tangents[:, :-1]
        return np.einsum("sa,sak->k", counts, at.log_slopes[..., :-1]), second

    def _solve(self, theta, beta, value):
        for _ in range(_MOST_STEPS):
            at = self._linearise(theta, beta, value)
            value = value + at.step
            if np.ptp(at.step) < _TOLERANCE:
                return value, at
        raise AssertionError("Bellman's equation did not converge.")

    def point(self, beta, counts, theta, values):
        """Estimate from a start, whose `values` are V before and after the counterfactual.

        Returns the estimates and the mean change in V; their derivatives in beta; and their standard errors.
        """
        value, changed = values
        for _ in range(_MOST_STEPS):
            at = self._linearise(theta, beta, value)
            gradient, second = self._likelihood_derivatives(at, beta, counts)
            covariance = np.linalg.inv(-second[:, :-1])
            step = covariance @ gradient
            theta, value = theta + step, value + at.step + at.tangents[:, :-1] @ step
            if max(np.abs(step).max(), np.ptp(at.step)) < _TOLERANCE:
                break
        else:
            raise AssertionError("The estimates did not converge.")
        changed, after = self._solve(theta + self.shift, beta, changed + value - values[0])
        welfare = (after.tangents - at.tangents).mean(axis=0)
        jacobian = np.vstack([np.eye(len(theta)), welfare[:-1]])
        derivative = jacobian @ covariance @ second[:, -1]
        derivative[-1] += welfare[-1]
        errors = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
        return np.r_[theta, np.mean(changed - value)], derivative, errors
