import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ddcjax_kernels.xla.dataflow import Dataflow
from ddcjax_kernels.xla.lanes import lanes_last

X = np.linspace(1, 2, 6)


def flow_of(function, *arguments):
    return Dataflow(jax.make_jaxpr(function)(*arguments or (X,)))


def names(flow):
    return [step.name for step in flow.steps]


def stored_names(flow, varying):
    stored = flow.worth_storing(varying)
    return [step.name for step in flow.steps if stored.intersection(step.outputs)]


def chain(x):
    return jnp.tanh(jnp.sqrt(jnp.exp(x * x + x) + x))


def test_a_repeated_step_is_done_once_even_across_calls():
    assert names(flow_of(lambda x: jax.jit(jnp.exp)(x) * jnp.exp(x))) == ["exp", "mul"]


def test_steps_that_differ_in_a_constant_or_an_option_are_kept_apart():
    def function(x):
        return 1 / (x * 0.0), 1 / (x * -0.0), x**2, x**3, x[:2], x[1:3], x * X, x * X[::-1]

    points = np.outer(X, [1.0, 3.0])
    for found, expected in zip(lanes_last(function)(points), jax.vmap(function, -1, -1)(points), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_unused_steps_go_and_every_effect_stays():
    def function(x):
        jax.debug.callback(print, lax.exp(x))
        jax.debug.callback(print, lax.exp(x))
        return lax.sin(x), lax.cos(x)

    found = names(flow_of(lambda x: function(x)[0]))
    assert found == ["exp", "debug_callback", "debug_callback", "sin"]


def test_a_long_chain_is_stored_only_if_it_is_read_again():
    once, twice = flow_of(lambda x: chain(x).sum()), flow_of(lambda x: (chain(x).sum(), chain(x).max()))
    assert stored_names(once, once.inputs) == []
    assert stored_names(twice, twice.inputs) == ["tanh"]
    assert stored_names(twice, []) == []


def test_reading_two_halves_is_reading_once():
    flow = flow_of(lambda x: chain(x)[:3] + chain(x)[3:])
    assert stored_names(flow, flow.inputs) == []
