import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ddcjax as dj
from tests import plain
from tests.runtime.toys import line_fit, notebook


@pytest.fixture(scope="module")
def fit():
    return notebook().fit


def log_likelihood(vector, bonus=0.0):
    model = notebook()
    utility = -np.column_stack([vector[1] * model.age, np.full(8, vector[0])])
    transitions = np.stack([model.keep, np.tile(model.keep[0], (8, 1))])
    value = plain.solve(utility + np.reshape(bonus, (-1, 1)), transitions, 0.9)[0]
    values = utility + 0.9 * (transitions @ value).T
    return np.sum(model.counts * scipy.special.log_softmax(values, axis=1))


def slopes(function, at, step=1e-5):
    return np.array([function(at + move) - function(at - move) for move in step * np.eye(len(at))]) / (
        2 * step
    )


def test_the_objective_and_its_derivatives_match_numpy(fit):
    objective, at = fit.objective(), np.array([2.0, 0.5])
    value, gradient = objective.value_and_gradient(at)
    assert value == objective.value({"MC": 0.5, "RC": 2.0}) == pytest.approx(-log_likelihood(at), rel=1e-12)
    np.testing.assert_allclose(gradient, -slopes(log_likelihood, at), rtol=1e-7)
    bends = slopes(lambda each: objective.value_and_gradient(each)[1], at)
    np.testing.assert_allclose(objective.hessian(at), bends, rtol=1e-7)


def test_scipy_finds_the_estimate(fit):
    objective = fit.objective()
    found = scipy.optimize.minimize(
        objective.value_and_gradient, [1.0, 0.0], jac=True, bounds=objective.bounds, tol=1e-14
    )
    np.testing.assert_allclose(found.x, objective.estimate, rtol=1e-6)


def test_optimagic_finds_the_estimate(fit):
    import optimagic

    objective = fit.objective()
    found = optimagic.minimize(
        objective.value, {"RC": 1.0, "MC": 0.0}, "scipy_bfgs", fun_and_jac=objective.value_and_gradient
    )
    assert found.params == pytest.approx(fit.params, rel=1e-5)


def test_blackjax_finds_the_posterior_of_quadrature(fit):
    import blackjax

    def log_prior(p):
        return -0.5 * (p["RC"] - 3) ** 2 / 0.3**2

    centre, covariance = fit.objective().estimate, fit.covariance()
    sampler = blackjax.hmc(fit.log_density(log_prior), 0.4, jnp.array(covariance), num_integration_steps=3)

    @jax.jit
    def chain(keys):
        def step(state, key):
            state = sampler.step(key, state)[0]
            return state, state.position

        return jax.lax.scan(step, sampler.init(jnp.array(centre)), keys)[1]

    draws = np.asarray(chain(jax.random.split(jax.random.key(0), 1500)))[100:]
    nodes = np.stack(np.meshgrid(*[np.linspace(-5, 5, 13)] * 2), -1).reshape(-1, 2)
    nodes = centre + nodes @ np.linalg.cholesky(covariance).T
    weights = scipy.special.softmax([log_likelihood(node) + log_prior({"RC": node[0]}) for node in nodes])
    mean = weights @ nodes
    deviation = np.sqrt(weights @ (nodes - mean) ** 2)
    assert abs(mean[0] - centre[0]) > 0.5 * deviation[0], "the prior must matter"
    assert (np.abs(draws.mean(axis=0) - mean) < 0.12 * deviation).all()
    np.testing.assert_allclose(draws.std(axis=0), deviation, rtol=0.12)


def test_the_density_keeps_to_the_bounds_and_needs_a_scale():
    fit = line_fit(bounds={"x": (0, 3)})
    with pytest.raises(dj.InputError, match="Give scale"):
        fit.log_density()
    density = fit.log_density(scale=0.5)
    assert density({"x": 1.0}) == -0.5 and density(np.array([3.5])) == -np.inf


def test_an_undefined_trial_is_infinite_and_warns(fit):
    with pytest.warns(dj.ConvergenceWarning, match="undefined"):
        assert fit.objective().value([np.nan, 0.0]) == np.inf


@pytest.mark.parametrize(
    ("params", "message"),
    [([1.0], "vector of 2 numbers"), ({"RC": 1.0}, "must include 'MC'"), ({"rc": 1.0}, "Did you mean 'RC'")],
)
def test_bad_parameters_are_named(fit, params, message):
    with pytest.raises(dj.InputError, match=message):
        fit.objective().value(params)


def test_a_multiplier_is_the_gain_from_relaxing_its_constraint(fit, tmp_path):
    estimate = fit.objective().estimate
    gains = slopes(lambda bonus: log_likelihood(estimate, bonus), np.zeros(8))
    np.testing.assert_allclose(fit.multipliers, gains, atol=1e-6)
    dj.save(fit, tmp_path / "fit.h5")
    loaded = dj.load(tmp_path / "fit.h5")
    np.testing.assert_array_equal(loaded.multipliers, fit.multipliers)
    assert str(loaded) == str(fit) and line_fit().multipliers is None
    with pytest.raises(dj.InputError, match="A loaded fit"):
        loaded.objective()
