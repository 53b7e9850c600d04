"""The search over parameters, against published values and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import ddcjax as dj
from ddcjax.distribution import Thresholds
from ddcjax.distribution.divergences import Hybrid
from ddcjax.distribution.moments import integrals, outer
from ddcjax.distribution.moments.search import MomentSearch
from tests.distribution import normal_means
from tests.distribution.normal_means import OPTIONS, theta
from tests.distribution.primal import assert_in_neighbourhood

EXAMPLE = {0.01: 0.542585, 0.1: 0.633513, 1.0: 0.882689, 2.0: 0.970636}


@pytest.fixture(scope="module")
def example():
    toy = dj.MomentModel(dj.shocks.Normal(1), equalities=lambda u, p: u - p["theta"], start={"theta": 0.0})
    return dj.distribution_bounds(
        toy, lambda u, p: dj.indicator(p["theta"] - u[0]), delta=list(EXAMPLE), divergence="kl"
    )


def test_example_2_4(example):
    assert example.converged.all()
    assert example.baseline == pytest.approx(0.5, abs=1e-5)
    np.testing.assert_allclose(example.upper, list(EXAMPLE.values()), atol=2e-5)
    np.testing.assert_allclose(1 - example.lower, list(EXAMPLE.values()), atol=2e-5)
    for side in ("lower", "upper"):
        np.testing.assert_allclose(example.divergence_used[side], example.delta, rtol=1e-6)
        assert example.moment_error[side].max() < 1e-9
        assert ((example.simulation_error[side] > 0) & (example.simulation_error[side] < 1e-4)).all()


def test_certificates_hold_with_the_exact_indicator(example):
    for proof in (example.certificate(delta, side) for delta in EXAMPLE for side in ("lower", "upper")):
        assert_in_neighbourhood(proof, "kl")
        shocks, mean = proof.draws[:, 0], proof.params["theta"]
        assert proof.weights @ shocks == pytest.approx(mean, abs=1e-9)
        assert proof.weights @ (shocks <= mean) == pytest.approx(proof.value, abs=1e-9)
        assert proof.cdf(mean) == pytest.approx(proof.value, abs=1e-9)
        assert proof.cdf(1.0, base=True) == pytest.approx(norm.cdf(1), abs=1e-4)


def test_results_print_plot_and_survive_storage(example, tmp_path):
    dj.save(example, tmp_path / "bounds.h5")
    loaded = dj.load(tmp_path / "bounds.h5")
    assert str(loaded) == str(example)
    assert loaded.to_frame().equals(example.to_frame())
    proof = loaded.certificate(0.1, "upper")
    assert np.array_equal(proof.weights, example.certificate(0.1, "upper").weights)
    assert proof.to_frame()["weight"].sum() == pytest.approx(1) and "upper bound" in str(proof)
    assert np.array_equal(loaded.plot().axes[0].lines[1].get_ydata(), example.upper)
    assert [len(axis.lines) for axis in loaded.plot_least_favourable().axes] == [5, 5]
    with pytest.raises(dj.InputError, match="No bound was computed"):
        loaded.certificate(0.3, "upper")


def test_a_target_that_depends_on_the_parameters_alone():
    bounds = dj.distribution_bounds(normal_means.model(), theta, [1.0, 0, 0.04], **OPTIONS)
    assert bounds.converged.all() and bounds.least_delta == 0
    np.testing.assert_allclose([bounds.lower, bounds.upper], [[-0.7, 0.3, 0.1], [1.3, 0.3, 0.5]], atol=2e-3)
    np.testing.assert_allclose(bounds.size["upper"], [1, 0, 0.2], atol=2e-3)
    np.testing.assert_allclose(bounds.params["upper"]["theta"], bounds.upper)
    np.testing.assert_allclose(bounds.certificate(1, "upper").covariance(), np.eye(2), atol=0.01)


def test_limits_on_a_parameter_leave_part_of_delta_unused():
    model = normal_means.model(bounds={"theta": (None, 0.6)})
    bounds = dj.distribution_bounds(model, theta, 0.25, starts=[{"theta": 5.0}], **OPTIONS)
    assert bounds.status == {"lower": ["converged"], "upper": ["slack"]}
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([-0.2, 0.6], abs=1e-3)


@pytest.fixture(scope="module")
def quantile():
    """Bounds on unit × theta, where P(u ≤ theta) = 0.3."""

    def bounds(delta, unit=1.0):
        model = dj.MomentModel(
            dj.shocks.Normal(1),
            equalities=(lambda u, p: dj.indicator(p["theta"] - u[0]), 0.3),
            start={"theta": 0.0},
            fixed={"unit": unit},
        )
        return dj.distribution_bounds(
            model, lambda u, p: p["unit"] * p["theta"], delta, divergence="chi2", draws=4096
        )

    return bounds


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_the_target_s_unit_does_not_matter(quantile, unit):
    """Moving the mass q below theta to 0.3 costs (q − 0.3)² / (2q(1 − q)). Whole draws leave some delta unused."""
    bounds = quantile([0.1, 1], unit)
    assert set(bounds.status["lower"] + bounds.status["upper"]) == {"converged"}
    for delta, *ends in zip(bounds.delta, bounds.lower, bounds.upper, strict=True):
        masses = np.sort(np.roots([1 + 2 * delta, -0.6 - 2 * delta, 0.09]))
        np.testing.assert_allclose(np.array(ends) / unit, norm.ppf(masses), atol=6e-3)


def test_a_delta_beyond_the_solver_s_reach_is_not_called_slack(quantile):
    with pytest.warns(dj.ConvergenceWarning, match="stalled"):
        assert quantile(1e7).status["lower"] == ["stalled"]


def test_new_data_and_deltas_compile_nothing(caplog):
    dj.distribution_bounds(normal_means.model(), theta, [0, 0.1], **OPTIONS)
    with jax.log_compiles():
        again = dj.distribution_bounds(normal_means.model((2.0, 2.0)), theta, [0, 0.25, 1], seed=5, **OPTIONS)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text
    assert again.upper[1] == pytest.approx(2.5, abs=2e-3)


def test_a_search_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(outer, "maximise", functools.partial(outer.maximise, steps=0))
    with pytest.warns(dj.ConvergenceWarning, match="2 of 2 searches did not converge"):
        bounds = dj.distribution_bounds(normal_means.model(), theta, 0.25, **OPTIONS)
    assert not bounds.converged.any() and "stalled:" in str(bounds)
    assert bounds.upper[0] < 0.802
    assert_in_neighbourhood(bounds.certificate(0.25, "upper"), "kl")


@pytest.mark.slow
def test_fixed_parameters_and_the_mpec_form_give_inner_bounds():
    """With E u₀ = −theta and value = theta + E u₁, only the full form moves the mean of u₁."""
    model = dj.MomentModel(
        dj.shocks.Normal(2),
        equalities=(lambda u, p: u[0] + p["theta"], 0.0),
        equilibrium=lambda u, p: p["theta"] + u[1] - p["value"],
        start={"theta": 0.0, "value": 0.0},
    )
    for options, reach, slope in (
        ({}, 1, 1),
        ({"form": "mpec"}, 0.5**0.5, 1),
        ({"hold": "theta"}, 0.5**0.5, 0),
    ):
        bounds = dj.distribution_bounds(model, lambda u, p: p["value"], 0.25, **OPTIONS, **options)
        assert bounds.converged.all() and bounds.moment_error["upper"][0] < 1e-6
        assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([-reach, reach], abs=2e-3)
        assert bounds.moment_gradient["upper"][0].item() == pytest.approx(slope, abs=0.01)


def test_derivatives_in_the_parameters_are_exact_with_many_moments():
    """So many moments put the inner problem on secant steps, whose Hessian must not reach the derivatives."""
    edges = np.linspace(-1.5, 1.5, 16)
    model = dj.MomentModel(
        dj.shocks.Normal(2),
        equalities=(lambda u, p: dj.indicator(edges + p["theta"] - u[:, None]), [norm.cdf(edges)] * 2),
        equilibrium=lambda u, p: jnp.max(u) - p["value"],
        start={"theta": 0.1, "value": 0.5},
    )
    search = MomentSearch(model, lambda u, p: u[0] * u[1] + p["value"], Hybrid(), draws=2048, form="mpec")
    profile, objective = search.profile, outer.penalised(-1, 0.2, 0.0, 0.5)
    gradient, jacobian = profile.differentiate(objective, profile.evaluate(objective, profile.start))
    for index, step in enumerate(1e-4 * np.eye(2)):
        above, below = (profile.evaluate(objective, profile.start + sign * step) for sign in (1, -1))
        assert gradient[index] == pytest.approx((above.value - below.value) / 2e-4, abs=1e-5)
        assert jacobian[:, index] == pytest.approx((above.constraints - below.constraints) / 2e-4, abs=1e-5)


def test_several_starts_find_the_far_part_of_the_set():
    """The base fits at theta = ±1, and small neighbourhoods of those do not touch."""
    model = dj.MomentModel(
        dj.shocks.Normal(1), equalities=lambda u, p: u + p["theta"] ** 2 - 1, start={"theta": 1.0}
    )
    bounds = dj.distribution_bounds(model, theta, 0.02, starts=[{"theta": -0.7}], **OPTIONS)
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([-(1.2**0.5), 1.2**0.5], abs=1e-3)
    assert np.isnan(bounds.baseline)
    at_zero = dj.distribution_bounds(model, theta, 0, starts=[{"theta": -0.7}], **OPTIONS)
    assert [at_zero.lower[0], at_zero.upper[0]] == pytest.approx([-1, 1], abs=1e-3)


def test_threshold_moments_give_the_general_path_s_bounds(monkeypatch):
    thresholds = Thresholds(lambda u: u[0] - u[1], lambda p: p["cutoffs"])
    calls, kernel = [], integrals.sorted_sums
    monkeypatch.setattr(integrals, "sorted_sums", lambda *arguments: calls.append(1) or kernel(*arguments))
    found = []
    for function in (lambda u, p: thresholds(u, p), thresholds):
        assert not calls
        model = dj.MomentModel(
            dj.shocks.Gumbel(2),
            equalities=[(function, [0.5, 0.1, 0.7, 0.3, 0.3]), lambda u, p: u[0]],
            start={"cutoffs": np.array([0.0, -2.0, 1.0, -1.0, -1.0])},
        )
        bounds = dj.distribution_bounds(model, lambda u, p: jnp.max(u), [0.1, 1], hold=True, draws=1024)
        found.append([bounds.lower, bounds.upper])
    assert calls and bounds.converged.all()
    np.testing.assert_allclose(*found, atol=1e-9)
