"""A result reflects the code and the arrays as they were when it was asked for."""

import gc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax import lax

import ddcjax as dj
from ddcjax.runtime.compilation import compiling
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.tracing import Function, stamp
from tests.runtime.toys import assert_same, notebook

setting = {"rate": 2.0}


def scale(x):
    return x * setting["rate"]


def step(_, x):
    return scale(x)


def scanned(x, _):
    return scale(x), None


def counted(now):
    return now[0] + 1, scale(now[1])


def rate_alone(_):
    return setting["rate"]


jitted, checkpointed = jax.jit(scale), jax.checkpoint(scale)
through_a_library = eqx.filter_jit(lambda function, x: function(x))


@jax.custom_jvp
def forward(x):
    return x


@jax.custom_vjp
def backward(x):
    return x


@jax.custom_jvp
def square(x):
    return x**2 / 2


@jax.custom_jvp
def cube(x):
    return x**3 / 6


@jax.custom_jvp
def looping(x):
    return x


forward.defjvps(lambda dx, _, x: scale(dx))
backward.defvjp(lambda x: (x, None), lambda _, dy: (scale(dy),))
square.defjvp(lambda x, dx: (square(*x), forward(*x) * dx[0]))
cube.defjvp(lambda x, dx: (cube(*x), square(*x) * dx[0]))
looping.defjvp(lambda x, dx: (x[0], lax.fori_loop(0, 1, step, 1.0) * dx[0]))
jitted_rule = jax.jit(forward)

# Each function, and the order of its derivative that equals the rate at 1.
READERS = {
    "fori_loop": (lambda x: lax.fori_loop(0, 1, step, x), 0),
    "scan": (lambda x: lax.scan(scanned, x, length=1)[0], 0),
    "while_loop": (lambda x: lax.while_loop(lambda now: now[0] < 1, counted, (0, x))[1], 0),
    "cond": (lambda x: lax.cond(x > 0, scale, jnp.negative, x), 0),
    "a branch with no operation": (lambda x: lax.cond(x > 0, rate_alone, rate_alone, x), 0),
    "piecewise": (lambda x: jnp.piecewise(x, [x > 0], [scale, 0.0]), 0),
    "jit": (lambda x: jitted(x), 0),
    "filter_jit": (lambda x: through_a_library(scale, x), 0),
    "checkpoint": (lambda x: checkpointed(x), 0),
    "custom_jvp": (lambda x: forward(x), 1),
    "custom_vjp": (lambda x: backward(x), 1),
    "a mapped rule": (lambda x: jax.vmap(forward)(x[None])[0], 1),
    "a rule under jit": (lambda x: jitted_rule(x), 1),
    "a loop in a rule": (lambda x: looping(x), 1),
    "a rule's rule": (lambda x: square(x), 2),
    "a third derivative": (lambda x: cube(x), 3),
}


@compiled(2)
def derivative(stamped, x, order):
    function = stamped.open().__call__
    for _ in range(order):
        function = jax.grad(function)
    return function(x)


def stamped(function):
    return stamp(Function(function, "f"), Function.__call__, np.ones(()))


@pytest.mark.parametrize("name", READERS)
def test_a_changed_global_is_seen_and_an_unchanged_program_is_known(name, monkeypatch):
    function, order = READERS[name]
    for rate in (2.0, 3.0):
        monkeypatch.setitem(setting, "rate", rate)
        first = stamped(function)
        assert derivative(first, np.ones(()), order) == rate
        with monkeypatch.context() as patch:
            patch.setattr(jax, "clear_caches", pytest.fail)
            assert stamped(function).structure == first.structure


def test_an_estimate_follows_a_loops_global_and_an_earlier_fit_refuses(monkeypatch):
    problem = dj.Problem(lambda p: (p["x"] - lax.fori_loop(0, 3, step, p["a"])) ** 2)
    earlier = dj.estimate(problem, {"x": 0.0}, {"a": 1.0})
    monkeypatch.setitem(setting, "rate", 5.0)
    with pytest.raises(dj.InputError, match="has changed since the fit"):
        dj.sensitivity(earlier)
    assert earlier.params["x"] == pytest.approx(8)
    assert dj.estimate(problem, {"x": 0.0}, {"a": 1.0}).params["x"] == pytest.approx(125)


def test_solving_follows_a_loops_global(monkeypatch):
    model = dj.Model(lambda p: jnp.array([[0, 1]]) * lax.fori_loop(0, 1, step, p["a"]), np.ones((2, 1, 1)))
    for rate in (2.0, 3.0):
        monkeypatch.setitem(setting, "rate", rate)
        found = dj.solve(model, {"a": 1.0, "beta": 0.5}).choice_probabilities
        assert found[0, 1] == pytest.approx(1 / (1 + np.exp(-rate)))


def test_a_callback_with_another_closure_is_another_program():
    def adding(number):
        def add(x):
            return np.asarray(x + number)

        return lambda x: jax.pure_callback(add, x, x)

    assert [derivative(stamped(adding(number)), np.ones(()), 0) for number in (1.0, 2.0)] == [2, 3]


def test_an_ordinary_model_is_traced_once():
    calls = []

    def ordinary(x):
        calls.append(1)
        return jnp.linalg.solve(jnp.eye(2), jax.nn.softplus(jnp.stack([x, jax.nn.relu(x)]))).cumsum()

    stamped(ordinary)
    assert len(calls) == 1


def test_a_closed_over_array_that_changed_is_not_read_by_its_twin():
    def weighing(weights):
        return lambda x: (x * weights).sum()

    first = np.arange(3.0)
    assert jax.jit(lambda x: derivative(stamped(weighing(first)), x, 0))(1.0) == 3
    first[:] = 7
    assert jax.jit(lambda x: derivative(stamped(weighing(np.arange(3.0))), x, 0))(1.0) == 3


def test_a_fit_owns_the_arrays_that_it_was_given():
    model = notebook()
    counts, matrices = model.counts * 1.0, np.stack([model.keep, np.tile(model.keep[0], (8, 1))])
    curve, start, beta, upper = np.arange(8.0), np.array(3.0), np.array(0.9), np.array(50.0)
    utility = jax.tree_util.Partial(lambda x, p: -jnp.stack([p["MC"] * x, p["RC"] + 0 * x], axis=1), curve)
    problem = dj.NFXP(dj.Model(utility, matrices), counts)
    counts[0], matrices[0], curve[:] = 1, np.eye(8), 1
    fit = dj.estimate(problem, {"RC": start, "MC": 0.2}, {"beta": beta}, bounds={"RC": (0, upper)})
    start[...], beta[...], upper[...] = 0, 0.5, 1
    assert fit.fixed["beta"] == 0.9
    assert_same(fit.params, model.fit.params, 1e-8)
    assert_same(fit.covariance("sandwich"), model.fit.covariance("sandwich"), 1e-7)


def test_gmm_counts_and_panels_share_no_memory_with_their_caller():
    data, weight, spread, table = np.ones((5, 2)), np.eye(2), np.eye(2), np.ones((1, 2))
    rows = scipy.sparse.csr_array(table)
    columns = {
        "unit": np.zeros(2, int),
        "period": np.arange(2),
        "state": np.arange(2),
        "choice": np.arange(2),
    }
    columns["weight"] = np.ones(2)
    frame = pd.DataFrame(columns, copy=False)
    counts = dj.Counts(table, rows, table)
    held = jax.tree.leaves(
        [
            dj.GMM(lambda p, data: data, weight, data=data),
            dj.GMM(lambda p: p["x"], weight, covariance=spread),
            [counts.total, counts.squared, counts.by_unit.data, counts.by_unit.indices],
            vars(dj.Panel(**columns)),
            vars(dj.read_panel(frame, **{name: name for name in columns})),
        ]
    )
    given = [data, weight, spread, table, rows.data, rows.indices, *columns.values()]
    arrays = [np.asarray(each) for each in held if eqx.is_array(each)]
    assert len(arrays) > 15 and not any(np.shares_memory(one, other) for one in arrays for other in given)


def test_only_the_latest_programs_are_kept():
    def shifted(number):
        return lambda x: x + number

    def live():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    sizes = []
    for numbers in (range(compiling.MOST_PROGRAMS), range(100, 110)):
        for number in numbers:
            assert derivative(stamped(shifted(float(number))), np.ones(()), 0) == 1 + number
        sizes.append(live())
    assert sizes[1] <= sizes[0]
