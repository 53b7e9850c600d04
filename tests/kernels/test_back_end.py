"""The kernels as another library would use them."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import ddcjax_kernels as dk
from ddcjax_kernels.linalg.chunked import in_chunks
from tests import plain

ALONE = """
import sys, jax, numpy as np
before = dict(jax.config.values)
import ddcjax_kernels as dk

class Foreign:
    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

utility, transitions = np.array([[1.0, 1.0]] * 3), np.full((2, 3, 3), 1 / 3)
exact = (1 + np.log(2)) / (1 - 0.9)
single = dk.solve_bellman(utility.astype("f4"), transitions, 0.9).value
assert single.dtype == "f4" and np.allclose(single, exact, rtol=1e-5)
for form in (np.asarray, Foreign):
    try:
        dk.solve_bellman(form(utility), transitions, 0.9)
    except ValueError as error:
        assert "enable_x64" in str(error)
    else:
        raise AssertionError("float64 was rounded without a word")
with jax.enable_x64(True):
    double = dk.solve_bellman(utility, transitions, 0.9).value
assert double.dtype == "f8" and np.allclose(np.asarray(double), exact, rtol=1e-14)
assert {name: jax.config.values[name] for name in before} == before and "ddcjax" not in sys.modules
"""


class Foreign:
    """An array of another library: all that it offers is DLPack."""

    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


@pytest.fixture(scope="module")
def arrays():
    rng = np.random.default_rng(0)
    return rng.normal(size=(16, 2)), plain.random_transitions(rng, "dense")


def test_the_kernels_stand_alone_and_change_no_setting():
    done = subprocess.run([sys.executable, "-c", ALONE], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("form", [np.asarray, jax.numpy.asarray, Foreign, np.ndarray.tolist])
def test_every_kind_of_array(arrays, form):
    utility, transitions = arrays
    for given in (form(transitions), [form(matrix) for matrix in transitions]):
        solution = dk.solve_bellman(form(utility), given, 0.9)
        np.testing.assert_allclose(np.from_dlpack(solution.value), plain.solve(*arrays, 0.9)[0], rtol=1e-12)


def test_a_quantecon_model_gets_quantecons_answer():
    from quantecon.markov import DiscreteDP

    # Stochastic growth: of a stock s, store a and eat the rest; up to ten new units arrive.
    stock, stored = np.arange(16)[:, None], np.arange(6)
    reward = np.where(stored <= stock, np.sqrt(np.abs(stock - stored)), -np.inf)
    arrivals = np.arange(16) - stored[:, None]
    moves = np.tile(((arrivals >= 0) & (arrivals <= 10)) / 11, (16, 1, 1))
    theirs = DiscreteDP(reward, moves, 0.9)
    answer = theirs.solve("policy_iteration")
    ours = dk.solve_bellman(theirs.R, theirs.Q.swapaxes(0, 1), theirs.beta, choose=dk.hard_maximum)
    np.testing.assert_allclose(ours.value, answer.v, rtol=1e-12)
    np.testing.assert_array_equal(np.argmax(ours.choice_probabilities, axis=1), answer.sigma)


def test_rows_that_do_not_sum_to_one_are_refused_or_flagged(arrays):
    utility, transitions = map(np.copy, arrays)
    transitions[1, 3] *= 0.5
    with pytest.raises(ValueError, match="Row 3 of the transitions of action 1 sums to 0.5"):
        dk.solve_bellman(utility, transitions, 0.9)
    assert not jax.jit(lambda each: dk.solve_bellman(utility, each, 0.9).converged)(transitions)
    utility[3, 1] = -np.inf
    expected = plain.solve(utility, transitions, 0.9)[0]
    np.testing.assert_allclose(dk.solve_bellman(utility, transitions, 0.9).value, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u, q: dk.solve_bellman(u.T, q, 0.9), "does not fit"),
        (lambda u, q: dk.solve_bellman(u, q, 1.0), "beta must lie"),
        (lambda u, q: dk.solve_bellman(u, q, 0.9, method="newton"), "method must be"),
        (lambda u, q: dk.bellman_step(u, q, 0.9, np.zeros(1)), "one number per state"),
        (lambda u, q: dk.policy_value(np.full((16, 2), 0.4), q, 0.9, u[:, 0]), "sum to 0.8"),
        (lambda u, q: dk.Sparse([0, 1], [1, 2], [1.0, 1.0], 2), "between 0 and 1"),
        (lambda u, q: dk.Sparse([0, 1], [0], [1.0, 1.0], 2), "one length"),
        (lambda u, q: dk.Sparse([0.5], [0], [1.0], 2), "whole numbers"),
        (lambda u, q: dk.Kronecker(), "one matrix per state variable"),
    ],
)
def test_bad_input_is_named(arrays, call, message):
    with pytest.raises(ValueError, match=message):
        call(*arrays)


@pytest.mark.parametrize(("states", "width", "reverse"), [(50, 3, False), (7, 5, True)])
def test_the_accelerators_recurrence_solves_the_triangular_system(states, width, reverse):
    rng = np.random.default_rng(states)
    weights, rows = rng.uniform(0, 1 / width, (width, states)), rng.normal(size=(2, states))
    matrix = np.eye(states)
    for lag, entries in enumerate(weights, 1):
        matrix -= entries[:, None] * np.eye(states, k=lag if reverse else -lag)
    found = jax.jit(in_chunks, static_argnums=2)(list(weights), rows, reverse)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, rows.T).T, atol=1e-13)
