"""The life-cycle moments against Jørgensen's code, and against this machine's floor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench.measure import cold_and_warm, in_fresh_process, seconds
from ddcjax.models.life_cycle import AGES, LifeCycle
from ddcjax.models.life_cycle.solution import SHOCK_NODES, log_consumption

ESTIMATES = {"beta": 0.944, "risk_aversion": 1.86}
MODEL = LifeCycle()


def moments():
    return MODEL.log_consumption(ESTIMATES)


@pytest.fixture(scope="module")
def peer(jorgensen_path):
    return in_fresh_process("bench.peer_jorgensen", "moments", str(jorgensen_path), *ESTIMATES.values())[0]


def test_moments_against_jorgensen(benchmark, figure, peer):
    cold, warm = cold_and_warm(benchmark, moments, rounds=100)
    distance = np.abs(moments() - np.array(peer["log_consumption"])) / np.array(peer["standard_error"])
    figure("life-cycle moments, first call", cold, "s")
    figure("life-cycle moments, warm", warm * 1e3, "ms")
    figure("life-cycle moments, Jørgensen's code with 500,000 households", peer["seconds"], "s")
    figure("life-cycle moments, speed over Jørgensen's code", peer["seconds"] / warm, "x", at_least=200)
    figure("life-cycle moments, largest gap from his, in his standard errors", distance.max(), at_most=3)
    assert distance.max() < 3
    assert peer["seconds"] / warm >= 200


def test_moments_against_the_floor(figure):
    """The Euler equation needs one table look-up and one power for each age, asset point and shock.

    The floor is the time of those alone, each in its own loop over data in cache, the power by the
    quicker of two logarithms. It counts nothing for interpolation or for the distribution of households.
    """
    rng = np.random.default_rng(0)
    shape = (len(AGES) * SHOCK_NODES, (SHOCK_NODES + 1) * MODEL.grid_points)
    order = jnp.asarray(rng.permutation(shape[1]), jnp.int32)
    start = jnp.asarray(rng.uniform(0.5, 2, shape[1]))

    def repeated(step):
        run = jax.jit(lambda x: jax.lax.fori_loop(0, shape[0], lambda _, x: step(x), x))
        return lambda: run(start)

    calls = [
        moments,
        repeated(lambda x: x.at[order].get(mode="promise_in_bounds", wrap_negative_indices=False)),
        *(repeated(lambda x, log=log: jnp.exp(-0.99 * log(x))) for log in (jnp.log, log_consumption)),
    ]
    # Taking turns exposes all four to the same load.
    ours, look_up, *powers = np.median([[seconds(call) for call in calls] for _ in range(100)], axis=0)
    floor = look_up + min(powers)
    figure("life-cycle moments, floor (look-ups and powers)", floor * 1e3, "ms")
    figure("life-cycle moments, time over the floor", ours / floor, "x", at_most=3)
    assert ours > floor


def test_jacobian(benchmark, figure):
    jacobian = jax.jit(jax.jacfwd(MODEL.log_consumption))
    cold, warm = cold_and_warm(benchmark, lambda: jacobian(ESTIMATES), rounds=20)
    figure("life-cycle Jacobian in two parameters, first call", cold, "s")
    figure("life-cycle Jacobian in two parameters, warm", warm * 1e3, "ms")
    step = [MODEL.log_consumption(ESTIMATES | {"beta": 0.944 + each}) for each in (1e-6, -1e-6)]
    np.testing.assert_allclose(jacobian(ESTIMATES)["beta"], (step[0] - step[1]) / 2e-6, atol=1e-5)
