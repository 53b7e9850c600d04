"""The blocks of sweeps and bootstraps, as XLA compiles them for an A100. No GPU is needed, and none is timed."""

from contextlib import suppress
from functools import cache
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.distribution.batch.chord import chord_roots
from ddcjax.distribution.divergences import as_divergence
from ddcjax.distribution.dynamic import prepare
from ddcjax.estimation.batch.reestimation import Reestimator
from tests import large_models
from tests.runtime.a100 import Program
from tests.runtime.accelerator import as_if_on_a_gpu

pytestmark = pytest.mark.a100

GIGABYTES = 60
SHAPES = {"dense": (30, 10), "kronecker": (25, 10, 5), "sparse": (50, 8, 5)}
ANALYSES = {
    "sweep": lambda fit, targets: dj.sweep(fit, {"beta": [0.5]}, targets),
    "bootstrap": lambda fit, targets: dj.bootstrap(fit, targets, replicates=2),
}


@cache
def fitted(name):
    if name == "bus":
        return dj.models.bus.fit()
    if name == "dense":
        moves = np.random.default_rng(0).dirichlet(np.full(300, 0.5), (2, 300))
        model = dj.Model(large_models.utility(SHAPES[name]), moves)
    else:
        model = large_models.model(SHAPES[name], name)
    truth = large_models.TRUTH | {"RC": 1.0}
    counts = large_models.counts(dj.solve(model, truth | {"beta": 0.95}).choice_probabilities)
    return dj.estimate(dj.NFXP(model, counts), truth, {"beta": 0.95})


def widest_block(name, analysis):
    """The program that the analysis calls first, at the width that a large job would get; and its plan."""
    fit, run, found = fitted(name), Reestimator._run, []
    subsidy = dj.Counterfactual(params=lambda p: p | {"RC": 0.9 * p["RC"]})
    targets = {"welfare": subsidy.welfare_change(weights="stationary" if name == "bus" else "mean")}

    def intercept(self, program, narrow, *rest):
        plan = self.plan

        def compile_only(stamped, settings, points, more, request, _):
            wide = jax.tree.map(lambda x: jax.ShapeDtypeStruct((plan.block, *x.shape[1:]), x.dtype), points)
            found.extend(
                [
                    Program(
                        lambda *given: program.plain(*given, request, plan), stamped, settings, wide, more
                    ),
                    plan,
                ]
            )
            raise InterruptedError

        run(self, compile_only, narrow, *rest)

    with (
        as_if_on_a_gpu(GIGABYTES),
        patch.object(Reestimator, "_run", intercept),
        suppress(InterruptedError),
    ):
        ANALYSES[analysis](fit, targets)
    return found


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize("name", ["bus", *SHAPES])
def test_a_block_keeps_the_card_busy(name, analysis):
    program, plan = widest_block(name, analysis)
    launches = [program.launches(passes) for passes in (1, 2, 3)]
    print(
        f"{name} {analysis}: {plan}, {program.bytes / 1e9:.1f} GB, launches at 1, 2 and 3 passes {launches}"
    )
    assert not program.batched_lu()
    assert not program.loops_over(plan.block)
    assert program.longest_scan() <= 32
    assert 2 * program.bytes < 1e9 * GIGABYTES
    assert plan.block >= (20 * program.launches() if name == "bus" else 256)


def test_the_lanes_of_bounds_over_shocks_keep_the_card_busy():
    welfare = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]}).welfare_change("stationary")
    search = prepare(fitted("bus"), welfare, as_divergence("hybrid"))
    size = len(search.unknowns(search.origin, 1))
    with as_if_on_a_gpu(GIGABYTES):
        width = search.family({"beta": np.array([0.9])}, np.array([0.1])).width()
        lanes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((width, *x.shape), x.dtype), search.lane(0.1))
        program = Program(
            chord_roots.__wrapped__, search.conditions, np.eye(size), np.ones((width, size)), lanes
        )
    print(f"bounds: {width} lanes, {program.bytes / 1e9:.1f} GB, {program.launches()} launches a step")
    assert width >= 128 and not program.batched_lu() and not program.loops_over(width)
    assert program.longest_scan() <= 32 and 2 * program.bytes < 1e9 * GIGABYTES


POINTS = np.ones((64, 12, 12))


def test_a_callback_is_refused():
    with pytest.raises(AssertionError, match="calls the host"):
        Program(lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x), POINTS)


def test_a_batched_lu_is_found_and_a_shared_one_is_not():
    assert Program(jnp.linalg.inv, POINTS).batched_lu() == [[64, 12, 12]]
    assert not Program(lambda x: x @ jnp.linalg.inv(x[0]), POINTS).batched_lu()


def test_a_loop_over_points_is_found_whether_or_not_its_length_is_known():
    def in_groups(x, count):
        return jax.lax.fori_loop(0, count, lambda i, y: y @ jax.lax.dynamic_slice_in_dim(x, 8 * i, 8), x[:8])

    assert Program(lambda x: jax.lax.map(lambda one: one @ one, x), POINTS).loops_over(64)
    assert Program(in_groups, POINTS, 8).loops_over(64)


def test_launches_are_counted_by_trips():
    def loops(x):
        def scan(x):
            return jax.lax.fori_loop(0, 100, lambda _, y: jnp.sin(y[::-1]) * x, x)

        return jax.lax.while_loop(lambda x: x.sum() > 1, scan, x)

    program = Program(loops, POINTS)
    assert program.longest_scan() == 100 and not program.loops_over(64)
    assert 100 <= program.launches() < 500 and program.launches(3) >= 2.9 * program.launches()
