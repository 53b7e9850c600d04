"""Sums over draws are shared among devices, and give what one device gives."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.distribution.divergences import Hybrid
from ddcjax.distribution.moments import integrals
from ddcjax_kernels.dual.draws import split_draws
from tests.distribution.normal_means import OPTIONS, model, theta
from tests.distribution.primal import hybrid_sums


def figures():
    bounds = dj.distribution_bounds(model(), theta, 0.25, **OPTIONS)
    weights, profile = bounds.certificate(0.25, "upper").weights, bounds.search.profile
    table = profile.base_table(profile.start)
    numbers = [*bounds.lower, *bounds.upper, *weights[::100] * len(weights), *table.at_base()[1].ravel()]
    return numbers, [len(shard.data) for shard in table.rows.addressable_shards]


@pytest.mark.slow
def test_four_devices_agree_with_one():
    code = "import json; from tests.distribution.test_devices import figures; print(json.dumps(figures()))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        check=True,
    )
    numbers, shards = json.loads(done.stdout)
    assert shards == [1, 1, 1, 1]
    np.testing.assert_allclose(numbers, figures()[0], rtol=1e-7, atol=1e-10)


def test_threads_share_a_large_table(monkeypatch):
    generator, spans, kernel = np.random.default_rng(0), [], integrals.held_sums
    rows, weights, coefficients = generator.normal(size=(500, 3)), np.ones(500), np.array([0.3, -0.2, 0.5])
    monkeypatch.setattr(integrals, "ENTRIES_PER_THREAD", 100)
    monkeypatch.setattr(integrals, "cores", lambda: 3)
    monkeypatch.setattr(
        integrals, "held_sums", lambda *given: spans.append(list(given[-1])) or kernel(*given)
    )
    found = integrals.shared_sums(Hybrid(), coefficients, *split_draws(rows, weights, 64), True)
    assert sorted(spans) == [[0, 2], [2, 5], [5, 8]]
    expected = [np.ravel(each) for each in hybrid_sums(coefficients, rows, weights)]
    np.testing.assert_allclose(found, np.concatenate(expected), rtol=1e-12)


def test_a_model_s_sums_lower_for_cuda_with_no_host_callback():
    profile = dj.distribution_bounds(model(), theta, 0, **OPTIONS).search.profile
    table = profile.base_table(profile.start)
    for program, flags in (
        (integrals.streamed_sums, [True]),
        (integrals.dual_gradient, []),
        (integrals.mean_slopes, []),
    ):

        def sums(*arrays, program=program, flags=flags):
            return program.__wrapped__(profile.sample.divergence, *arrays, *flags, table.at)

        lowered = jax.export.export(jax.jit(sums), platforms=["cuda"])(
            np.ones(table.size), table.draws, table.weights
        )
        assert "custom_call" not in lowered.mlir_module()
