"""The least CPU time that Newton's method could take on the bus model, measured on data in cache."""

import time

import jax
import jax.numpy as jnp

from bench.bus_arrays import STATES

_LANES, _PASSES = 64, 500


def cpu_seconds(call, rounds=5):
    """The least CPU time, over all cores, of a call that has been compiled."""
    spent = []
    for _ in range(rounds + 1):
        began = time.process_time()
        jax.block_until_ready(call())
        spent.append(time.process_time() - began)
    return min(spent[1:])


def _per_lane(step):
    start = jnp.linspace(0.1, 2, STATES * _LANES).reshape(-1, _LANES)
    run = jax.jit(lambda x: jax.lax.fori_loop(0, _PASSES, lambda _, x: step(x), x))
    return cpu_seconds(lambda: run(start)) / (_PASSES * _LANES)


def newton_step(flops_per_state):
    """Seconds for one point's step: an exponential, a logarithm and this many flops in each state."""

    def arithmetic(x):
        # Horner's rule, in four independent chains so that none waits for its own last result.
        chains = [x + shift for shift in range(4)]
        for _ in range(flops_per_state // 8 - 1):
            chains = [each * x + 0.5 for each in chains]
        return jnp.minimum(sum(chains), 0.5)

    return _per_lane(lambda x: jnp.log(1 + jnp.exp(-x))) + _per_lane(arithmetic)
