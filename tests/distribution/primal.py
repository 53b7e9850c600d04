"""The inner problem in its primal form, in plain NumPy and cvxpy. It shares no code with the package."""

import numpy as np
from scipy.special import xlogy


def _kl(ratio):
    return xlogy(ratio, ratio) - ratio + 1


PENALTIES = {
    "kl": _kl,
    "hybrid": lambda x: np.where(x <= np.e, _kl(x), (x - np.e) ** 2 / (2 * np.e) + x - np.e + 1),
    "chi2": lambda x: (x - 1) ** 2 / 2,
    "L4": lambda x: (x**4 - 1 - 4 * (x - 1)) / 12,
    "blend": lambda x: _kl(x) + (x - 1) ** 2,
}


def hybrid_sums(coefficients, rows, weights):
    """The dual's value, gradient and Hessian under the hybrid divergence."""
    index = rows @ coefficients
    low = np.exp(np.minimum(index, 1))
    value = np.where(index < 1, low - 1, np.e * (index**2 + 1) / 2 - 1)
    ratio = np.where(index < 1, low, np.e * index)
    return weights @ value, (weights * ratio) @ rows, (rows.T * weights * low) @ rows


def solve_primal(name, base, restrict, target=None, delta=None):
    """The largest mean of `target` within `delta`; or, with no target, the least divergence.

    `restrict` maps the variable of weights to a list of constraints.
    """
    import cvxpy as cp

    ratio = cp.Variable(len(base), nonneg=True)
    weights = cp.multiply(base, ratio)
    constraints = [cp.sum(weights) == 1, *restrict(weights)]

    def mean_square(values):
        return cp.sum_squares(cp.multiply(np.sqrt(base), values))

    if name == "hybrid":
        # The ratio splits into a part up to e and an excess, and the cheaper part fills first.
        part = cp.Variable(len(base), nonneg=True)
        constraints += [part <= np.e, part <= ratio]
        penalty = base @ (cp.kl_div(part, 1) + ratio - part) + mean_square(ratio - part) / (2 * np.e)
    else:
        penalty = {
            "kl": base @ cp.kl_div(ratio, 1),
            "chi2": mean_square(ratio - 1) / 2,
            "L4": base @ (cp.power(ratio, 4) - 1 - 4 * (ratio - 1)) / 12,
            "blend": base @ cp.kl_div(ratio, 1) + mean_square(ratio - 1),
        }[name]
    if target is None:
        problem = cp.Problem(cp.Minimize(penalty), constraints)
    else:
        problem = cp.Problem(cp.Maximize(target @ weights), [*constraints, penalty <= delta])
    problem.solve(cp.CLARABEL)
    assert problem.status in (cp.OPTIMAL, cp.INFEASIBLE)
    return problem.value


def assert_in_neighbourhood(proof, name):
    """A certificate's weights are a distribution within its delta of the base."""
    assert proof.weights.min() >= 0
    assert abs(proof.weights.sum() - 1) < 1e-8
    assert proof.base_weights @ PENALTIES[name](proof.weights / proof.base_weights) <= proof.delta + 1e-9
