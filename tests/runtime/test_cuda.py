"""The hot programs lower for CUDA with no call back to the host. No GPU is needed, and none is timed."""

import re
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
import ddcjax_kernels as dk
from ddcjax.estimation.batch import reestimation
from tests import large_models, plain
from tests.runtime.toys import notebook


def for_cuda(function, *arguments):
    """The text of the program."""
    jitted = function if hasattr(function, "lower") else jax.jit(function)
    text = jax.export.export(jitted, platforms=["cuda"])(*arguments).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in calls if "callback" in name or "lapack" in name], calls
    assert not re.search(r"stablehlo\.(send|recv|outfeed|infeed)", text)
    return text


def first_program(monkeypatch, module, name, analysis):
    """Lower the first call that `analysis` makes of a compiled function, and go no further."""
    program, texts = getattr(module, name), []

    def lower(*arguments):
        texts.append(for_cuda(lambda: program.plain(*arguments)))
        raise InterruptedError

    monkeypatch.setattr(module, name, lower)
    with suppress(InterruptedError):
        analysis()
    return texts[0]


def test_a_callback_would_be_caught():
    with pytest.raises((AssertionError, NotImplementedError, ValueError), match="callback|lowering platform"):
        for_cuda(lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), x), 1.0)


@pytest.mark.parametrize("structure", ["dense", "band", "triangular", "renewal", "sparse", "kronecker"])
def test_solve_and_its_gradient(structure):
    if structure in plain.STRUCTURES:
        transitions = plain.random_transitions(np.random.default_rng(0), structure)
        model = dj.Model(lambda p: p["RC"] * jnp.eye(16, 2), transitions)
    else:
        model = large_models.model((50, 8, 5), structure)

    def welfare(params):
        solution = dj.solve(model, params)
        return solution.stationary_distribution() @ solution.value

    for_cuda(jax.value_and_grad(welfare), large_models.TRUTH | {"beta": 0.9})


def test_a_long_band_is_not_scanned_state_by_state():
    band = dk.Banded(np.tile([[0.5], [0.5]], 10_000) + np.eye(2, 10_000, 9999) / 2, (0, 1))

    def solve(utility):
        return dk.solve_bellman(utility, [band, band], 0.9).value

    chunks = "tensor<8x1250x1xf64>"
    assert chunks in for_cuda(solve, np.zeros((10_000, 2)))
    assert chunks not in jax.jit(solve).lower(np.zeros((10_000, 2))).as_text()


def targets():
    subsidy = dj.Counterfactual(params=lambda p: p | {"MC": 0.9 * p["MC"]})
    return {"welfare": subsidy.welfare_change(weights="stationary")}


def test_an_estimate_with_its_sensitivities():
    model = notebook()

    def elasticities(counts, beta):
        fit = dj.estimate(dj.NFXP(model.model, counts), {"RC": 3.0, "MC": 0.2}, {"beta": beta})
        return dj.sensitivity(fit, targets()).derivative

    for_cuda(elasticities, model.counts * 1.0, 0.9)


def test_the_block_of_a_sweep_and_of_a_bootstrap(monkeypatch):
    fit = notebook().fit
    first_program(
        monkeypatch, reestimation, "newton_block", lambda: dj.sweep(fit, {"beta": [0.5]}, targets())
    )
    monkeypatch.undo()
    first_program(monkeypatch, reestimation, "newton_block", lambda: dj.bootstrap(fit, replicates=2))


def test_a_samplers_gradient():
    for_cuda(jax.value_and_grad(notebook().fit.log_density()), np.ones(2))
