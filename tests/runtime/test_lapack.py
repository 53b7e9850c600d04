import jax
import jax.numpy as jnp
import numpy as np

from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.compilation.lapack import with_small_batches
from ddcjax.runtime.parallel.devices import platform


def test_batches_become_loops_at_any_depth_with_the_same_result():
    def function(matrices, rounds):
        def step(_, each):
            solved = jax.lax.cond(each[0, 0, 0, 0] > 0, jnp.linalg.inv, jnp.negative, each)
            return matrices + solved + jnp.linalg.eigvalsh(each)[..., None] / 1e3

        return {"last": jax.lax.fori_loop(0, rounds, step, matrices)}

    matrices = np.random.default_rng(0).uniform(size=(2, 3, 40, 40)) + 40 * np.eye(40)
    safe = jax.jit(with_small_batches(function, (1,)), static_argnums=1)
    np.testing.assert_allclose(safe(matrices, 2)["last"], function(matrices, 2)["last"], rtol=1e-12)
    calls = [line for line in safe.lower(matrices, 2).as_text().splitlines() if "@lapack_" in line]
    assert len(calls) >= 2 and all("tensor<1x40x40x" in line for line in calls)


def test_the_guard_follows_the_platform_and_not_the_default_backend(monkeypatch):
    matrices = np.tile(np.eye(40), (6, 1, 1))
    factorise = compiled()(jnp.linalg.cholesky)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    program = jax.jit(with_small_batches(jnp.linalg.cholesky))
    with jax.default_device(jax.devices("cpu")[0]):
        assert platform() == "cpu"
        assert "tensor<1x40x40x" in jax.jit(factorise.plain).lower(matrices).as_text()
    for_gpu = jax.export.export(program, platforms=["cuda"])(matrices).mlir_module()
    assert "tensor<1x40x40x" not in for_gpu and "while" not in for_gpu
