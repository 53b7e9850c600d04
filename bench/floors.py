"""The least time that the arithmetic of a point could take, measured on this machine."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np

from bench.bus_arrays import STATES
from bench.measure import seconds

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
    """CPU seconds for a step on the bus model: an exponential, a logarithm and this many flops in each state."""

    def arithmetic(x):
        # Horner's rule, in four independent chains so that none waits for its own last result.
        chains = [x + shift for shift in range(4)]
        for _ in range(flops_per_state // 8 - 1):
            chains = [each * x + 0.5 for each in chains]
        return jnp.minimum(sum(chains), 0.5)

    return _per_lane(lambda x: jnp.log(1 + jnp.exp(-x))) + _per_lane(arithmetic)


def transition_product(factors):
    """Wall seconds to multiply one vector of a batch by each action's transitions, given as Kronecker factors.

    Factors that the actions share are applied once. The quickest of NumPy and XLA, at three widths, counts.
    """
    *shared, _ = factors[0]
    own = np.vstack([each[-1] for each in factors])

    def product(shared, own, values):
        rows = 1
        for factor in (*shared, own):
            values = factor @ values.reshape(rows, factor.shape[1], -1)
            rows *= len(factor)
        return values

    def best(run, place, lanes):
        inputs = place((shared, own, np.ones((math.prod(map(len, factors[0])), lanes))))
        return min(seconds(lambda: run(*inputs)) for _ in range(10)) / lanes

    ways = (jax.jit(product), jax.device_put), (product, tuple)
    return min(best(*way, lanes) for way in ways for lanes in (16, 128, 1024))
