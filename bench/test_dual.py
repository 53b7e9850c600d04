"""The inner problem at the size of Table II in Christensen and Connault (2023): 50,000 draws, 92 moments.

Every solver starts cold from a ready table of moments and solves the table's four problems: the upper bound
at three deltas, and the least divergence. The threshold path also lays out its sorted draws inside the clock.
"""

import functools
import time

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import ddcjax as dj
from bench.measure import cold_and_warm, in_fresh_process, seconds
from ddcjax.distribution import Normalisation, Thresholds
from ddcjax.distribution.divergences import Hybrid
from ddcjax.distribution.moments import integrals
from ddcjax.distribution.moments.inner import Budget, largest_mean, least_divergence
from ddcjax.distribution.moments.search import MomentSearch

DELTAS = (0.01, 0.1, 1.0, None)
# Replacement probabilities like the bus model's, with cutoffs a little off so that the base does not fit.
LOG_ODDS = -7 + 4.6 * np.linspace(0, 1, 90) ** 0.7
CHOICES = Thresholds(lambda u: u[0] - u[1], lambda p: p["cutoffs"])


def counterfactual(u, p):
    return dj.indicator(p["cutoffs"][-1] + 0.3 - u[0] + u[1])


def profile(draws=50_000, sorted_path=False):
    choices = CHOICES if sorted_path else lambda u, p: CHOICES(u, p)
    equalities = [(choices, expit(LOG_ODDS)), Normalisation()]
    model = dj.MomentModel(dj.shocks.Gumbel(2), equalities=equalities, fixed={"cutoffs": 1.02 * LOG_ODDS})
    return MomentSearch(model, counterfactual, Hybrid(), draws=draws, sequence="halton").profile


def ours(problem, table, delta):
    if delta is None:
        point = least_divergence(table, problem.limits)
        assert point.solved
        return point.value
    point = largest_mean(table, problem.limits, Budget(delta), problem.spread)
    assert point.solved
    return point.value + table.centre


class NumpyDual:
    """Problems (14) and (16) in (η, ζ, λ), with analytic derivatives through BLAS. Δ holds η at one."""

    def __init__(self, problem, delta):
        draws, self.weights = problem.sample.points
        variable = draws[:, 0] - draws[:, 1]
        below = variable[:, None] <= 1.02 * LOG_ODDS
        self.moments = np.column_stack([np.ones(len(draws)), below, draws])
        self.target = (variable <= 1.02 * LOG_ODDS[-1] + 0.3) * float(delta is not None)
        self.limits, self.delta, self.free = (
            problem.limits.upper,
            delta or 0.0,
            slice(int(delta is None), None),
        )
        self.start = np.r_[1.0, np.zeros(93)][self.free]
        self.scaled, self.last = np.empty((len(draws), 94)), None

    def pieces(self, x):
        if self.last is None or not np.array_equal(x, self.last[0]):
            full = np.r_[np.ones(94 - len(x)), x]
            index = (self.target - self.moments @ full[1:]) / full[0]
            curvature, stretch = np.exp(np.minimum(index, 1)), np.maximum(index, 1)
            conjugate = curvature + np.e / 2 * (stretch**2 - 1) - 1
            self.last = x.copy(), full, index, conjugate, curvature * stretch, curvature
        return self.last[1:]

    def value(self, x):
        if len(x) == 94 and x[0] <= 0:
            return np.inf
        full, _, conjugate, _, _ = self.pieces(x)
        return full[0] * (self.weights @ conjugate + self.delta) + full[1:] @ self.limits

    def gradient(self, x):
        _, index, conjugate, ratio, _ = self.pieces(x)
        first = self.delta + self.weights @ (conjugate - index * ratio)
        return np.r_[first, self.limits - (self.weights * ratio) @ self.moments][self.free]

    def hessian(self, x):
        full, index, _, _, curvature = self.pieces(x)
        root = np.sqrt(self.weights * curvature / abs(full[0]))
        self.scaled[:, 0] = index * root
        np.multiply(self.moments, root[:, None], out=self.scaled[:, 1:])
        return (self.scaled.T @ self.scaled)[self.free, self.free]


def with_scipy(dual):
    found = minimize(
        dual.value, dual.start, jac=dual.gradient, hess=dual.hessian, method="trust-exact", tol=1e-8
    )
    return found.fun


class Callback(casadi.Callback):
    def __init__(self, name, inputs, outputs, function):
        casadi.Callback.__init__(self)
        self.inputs, self.outputs, self.function = inputs, outputs, function
        self.construct(name, {})

    def get_n_in(self):
        return len(self.inputs)

    def get_n_out(self):
        return len(self.outputs)

    def get_sparsity_in(self, index):
        return casadi.Sparsity.dense(self.inputs[index], 1)

    def get_sparsity_out(self, index):
        return self.outputs[index]

    def eval(self, arguments):
        return self.function(*(np.array(each).ravel() for each in arguments))


def ipopt_solver(dual):
    size, dense = len(dual.start), casadi.Sparsity.dense
    x, upper = casadi.MX.sym("x", size), casadi.Sparsity.upper(size)
    value = Callback("f", [size], [dense(1, 1)], lambda x: [dual.value(x)])
    gradient = Callback(
        "g", [size, 0], [dense(1, 1), dense(size, 1)], lambda x, _: [dual.value(x), dual.gradient(x)]
    )
    triangle = np.tril_indices(size)
    hessian = Callback(
        "h",
        [size, 0, 1, 0],
        [upper],
        lambda x, _, scale, __: [casadi.DM(upper, scale * dual.hessian(x)[triangle])],
    )
    options = {
        "grad_f": gradient,
        "hess_lag": hessian,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        "print_time": False,
    }
    options["ipopt"] = {"tol": 1e-8, "print_level": 0, "sb": "yes"}
    solver = casadi.nlpsol("dual", "ipopt", {"x": x, "f": value(x)}, options)
    lower = np.r_[0.0, np.full(93, -np.inf)][dual.free]

    def solve(keep_alive=(value, gradient, hessian)):
        return float(solver(x0=dual.start, lbx=lower)["f"])

    return solve


@pytest.fixture(scope="module")
def general():
    problem = profile()
    return problem, problem.base_table(problem.start)


@pytest.fixture(scope="module")
def peer(general, figure):
    """The seconds of the faster peer on each problem, summed. Both must reach our values."""
    times = {"SciPy trust-exact": [], "IPOPT": []}
    for delta in DELTAS:
        dual, expected = NumpyDual(general[0], delta), ours(*general, delta)
        for name, solve in zip(times, (functools.partial(with_scipy, dual), ipopt_solver(dual)), strict=True):
            runs = []
            for _ in range(2):
                start = time.perf_counter()
                assert solve() == pytest.approx(expected, abs=1e-6)
                runs.append(time.perf_counter() - start)
            times[name].append(min(runs))
    for name, each in times.items():
        figure(f"dual, four Table II problems, {name}", sum(each), "s")
    return np.min(list(times.values()), axis=0).sum()


def test_general_path(benchmark, figure, general, peer):
    _, warm = cold_and_warm(benchmark, lambda: [ours(*general, delta) for delta in DELTAS])
    figure("dual, general path, speed over the faster of IPOPT and SciPy", peer / warm, "x", at_least=3)


def test_threshold_path(benchmark, figure, general, peer):
    problem = profile(sorted_path=True)

    def solve():
        return [ours(problem, problem.base_table(problem.start), delta) for delta in DELTAS]

    assert solve() == pytest.approx([ours(*general, delta) for delta in DELTAS], abs=1e-9)
    _, warm = cold_and_warm(benchmark, solve, rounds=45)
    figure("dual, threshold path, speed over the faster of IPOPT and SciPy", peer / warm, "x", at_least=30)


def solve_streamed(draws):
    problem = profile(draws)

    def solve():
        return ours(problem, problem.base_table(problem.start), 0.1)

    solve()
    return min(seconds(solve) for _ in range(2))


def test_four_million_draws(figure):
    (small, _, _), (large, _, peak) = (
        in_fresh_process("bench.test_dual", "solve_streamed", n) for n in (10**6, 4 * 10**6)
    )
    figure("dual, four million draws and 92 moments, peak memory", peak, "GB", at_most=2)
    figure(
        "dual, time per draw at four million over that at one million", large / small / 4, "x", at_most=1.2
    )


def fastest(function, *arguments):
    return min(seconds(lambda: function(*arguments)) for _ in range(15))


def test_kernels_against_their_floors(figure, general):
    """A floor is the longer of the arithmetic (flops and exponentials) and of reading the inputs once."""
    square, (problem, table) = jnp.ones((1024, 1024)), general
    flops = 2 * 1024**3 / fastest(jax.jit(jnp.matmul), square, square)
    many = jnp.linspace(-3, 1, 2**20)
    exponentials = many.size / fastest(jax.jit(jnp.exp), many)
    figure("floor, matrix product", flops / 1e9, "GF/s")
    figure("floor, exponentials", exponentials / 1e9, "G/s")

    def over_floor(kernel, operations, *inputs):
        flat, read = jnp.concatenate([each.ravel() for each in inputs]), jax.jit(jnp.sum)
        arithmetic = operations / flops + draws / exponentials
        # Taking turns exposes both to the same load.
        return np.median([fastest(kernel) / max(arithmetic, fastest(read, flat)) for _ in range(9)])

    draws, size = len(problem.sample.points.weights), table.size
    figure(
        "floor, reading the table",
        table.rows.nbytes / fastest(jax.jit(jnp.sum), table.rows.ravel()) / 1e9,
        "GB/s",
    )
    coefficients, inputs = jnp.full(size, 0.01), (table.rows, table.weights)
    for name, hessian in (("value and gradient", False), ("with its Hessian", True)):
        kernel = functools.partial(integrals.shared_sums, Hybrid(), coefficients, *inputs, hessian)
        # The Hessian is symmetric, so only half of its products count.
        ratio = over_floor(kernel, draws * size * (4 + hessian * (size + 1)), *inputs)
        figure(f"dual kernel, {name}, time over its floor", ratio, "x", at_most=3)
    problem = profile(sorted_path=True)
    segments = problem.base_table(problem.start).segments
    kernel = functools.partial(integrals.sorted_sums, Hybrid(), coefficients, segments)
    width = len(segments.dense)
    ratio = over_floor(kernel, draws * width * (width + 7), segments.dense, segments.weights)
    figure("threshold kernel, time over its floor", ratio, "x", at_most=3)
