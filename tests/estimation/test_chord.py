"""Batches on a shared factorisation, against NumPy and against a factorisation at every point."""

import contextlib
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddcjax as dj
from ddcjax.estimation.batch import reestimation
from ddcjax.estimation.batch.interpolation import Table, lagrange
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.inference.replication.resampling import Resampler
from ddcjax.runtime.parallel import shipping
from tests import large_models, plain

STATES = 60
SUBSIDY = dj.Counterfactual(params=lambda p: p | {"theta": p["theta"] + jnp.array([0.2, 0, 0])})
TARGETS = {"welfare": SUBSIDY.welfare_change()}


class Linear(eqx.Module):
    features: np.ndarray

    def __call__(self, p):
        return self.features @ p["theta"]


def fitted(transitions, features, rng, beta=0.9, visits=60, **options):
    chances = plain.solve(features @ np.array([0.5, -0.5, 0.3]), transitions, beta)[1]
    counts = rng.multinomial(visits, chances)
    model = dj.Model(Linear(features), [dj.transitions.Dense(each) for each in transitions])
    return dj.estimate(dj.NFXP(model, counts), {"theta": np.zeros(3)}, {"beta": beta}, **options), counts


def dense(seed=0):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.full(STATES, 0.05), (3, STATES)), rng.normal(size=(STATES, 3, 3)), rng


@contextlib.contextmanager
def counting_newton():
    """The number of points that get a factorisation of their own, as a list of one."""
    count, block = [0], reestimation.newton_block

    def counted(*arguments):
        count[0] += arguments[3]
        return block(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reestimation, "newton_block", counted)
        yield count


def directly(analysis):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reestimation, "shared_plan", lambda *_: None)
        return analysis()


def assert_agree(found, expected, *fields):
    np.testing.assert_array_equal(found.converged, expected.converged)
    for field in fields:
        for name, one in getattr(found, field).items():
            other = getattr(expected, field)[name]
            pairs = [(one[by], other[by]) for by in one] if isinstance(one, dict) else [(one, other)]
            for a, b in pairs:
                np.testing.assert_allclose(
                    a, b, 1e-7, 1e-8 * np.nanmedian(np.abs(b)), err_msg=f"{field} {name}"
                )


def assert_sweep_is_plain(path, transitions, features, counts, rows):
    def results(beta, start):
        theta = plain.estimate(features, transitions, beta, counts, start)
        values = [plain.solve(features @ (theta + [each, 0, 0]), transitions, beta)[0] for each in (0.2, 0)]
        return np.append(theta, np.mean(values[0] - values[1]))

    for row in rows:
        beta, theta = path.grid["beta"][row], path.value["theta"][row]
        found = np.append(theta, path.value["welfare"][row])
        np.testing.assert_allclose(found, results(beta, theta), 1e-7, 1e-9)
        slopes = np.append(path.derivative["theta"]["beta"][row], path.derivative["welfare"]["beta"][row])
        expected = plain.derivative(lambda at, start=theta: results(at, start), beta, (1 - beta) / 300)
        np.testing.assert_allclose(slopes, expected, 1e-5, 1e-7 * np.abs(expected).max())


def test_the_cost_of_a_factorisation_decides_the_method():
    transitions, features, rng = dense()
    assert Reestimator(fitted(transitions, features, rng)[0]).plan.shared
    # More states, but a band is solved in a few operations for each.
    assert not Reestimator(dj.models.bus.fit()).plan.shared


def test_a_target_with_a_large_matrix_of_its_own_narrows_the_groups():
    moves = np.random.default_rng(0).dirichlet(np.ones(400), (2, 400))
    fit = fitted(moves, np.random.default_rng(1).normal(size=(400, 2, 3)), np.random.default_rng(2))[0]
    plans = [Reestimator(fit, each).plan for each in (TARGETS, SUBSIDY.long_run_demand(0))]
    assert plans[0].shared and plans[1].shared and plans[1].lanes * 400**2 <= 2**20 < plans[0].lanes * 400**2


def test_a_sweep_needs_no_factorisation_of_a_points_own():
    transitions, features, rng = dense()
    fit, counts = fitted(transitions, features, rng)
    with counting_newton() as count:
        path = dj.sweep(fit, {"beta": np.linspace(0, 0.999, 2500)}, TARGETS)
    assert count == [0] and path.converged.all()
    assert_sweep_is_plain(path, transitions, features, counts, [0, 777, 2490, 2499])

    def loss(theta):
        return -np.sum(counts * np.log(plain.solve(features @ theta, transitions, path.grid["beta"][777])[1]))

    at, unit = path.value["theta"][777], np.eye(3)
    hessian = [
        [
            plain.derivative(
                lambda s, a=a, b=b: plain.derivative(lambda t: loss(at + s * a + t * b), 0, 0.01), 0, 0.01
            )
            for a in unit
        ]
        for b in unit
    ]
    np.testing.assert_allclose(
        path.standard_error["theta"][777], np.diag(np.linalg.inv(hessian)) ** 0.5, 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_chains_that_barely_mix_and_features_of_any_scale(seed):
    transitions, features, rng = dense(seed)
    well = np.arange(STATES) % (2 + seed)
    transitions = transitions * np.where(well[:, None] == well, 1, 10.0 ** -rng.integers(2, 9)) + 1e-30
    transitions /= transitions.sum(axis=2, keepdims=True)
    fit, counts = fitted(transitions, features, rng)
    betas = rng.permutation(1 - np.geomspace(1e-3, 1, 300))
    path = dj.sweep(fit, {"beta": betas}, TARGETS)
    assert path.converged.all()
    assert_sweep_is_plain(path, transitions, features, counts, np.argsort(betas)[[1, 150, -1]])
    scale = 10.0 ** np.array([0, 6, -5])
    model = dj.Model(Linear(features * scale), fit.problem.model.transitions)
    scaled = dj.estimate(dj.NFXP(model, counts), {"theta": np.zeros(3)}, {"beta": 0.9})
    again = dj.sweep(scaled, {"beta": betas}, TARGETS)
    np.testing.assert_allclose(again.value["theta"] * scale, path.value["theta"], 1e-7, 1e-9)


def test_a_bootstrap_agrees_with_numpy_and_refuses_replicates_that_are_not_identified():
    transitions, features, rng = dense()
    # Only two choices, in one state that nothing leads to, tell of the last parameter.
    features[:, :, 2] = 0
    features[0, 0, 2], transitions[:, :, 0] = 1, 0
    transitions /= transitions.sum(axis=2, keepdims=True)
    model = dj.Model(Linear(features), [dj.transitions.Dense(each) for each in transitions])
    panel = dj.simulate(
        model, {"theta": np.array([0.5, -0.5, 0]), "beta": 0.9}, units=150, periods=12, initial=1
    )
    state, choice = panel.state.copy(), panel.choice.copy()
    state[[0, 12, 24, 36]], choice[[0, 12, 24, 36]] = 0, [0, 1, 0, 2]
    panel = dj.Panel(unit=panel.unit, period=panel.period, state=state, choice=choice)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dj.DataWarning)
        fit = dj.estimate(dj.NFXP(model, panel), {"theta": np.zeros(3)}, {"beta": 0.9})
    with pytest.warns(dj.ConvergenceWarning):
        draws = dj.bootstrap(fit, TARGETS, replicates=150)

    (tables,) = Resampler(fit, None, 0, None)(0, 150).statistics.values()
    identified = (tables[:, 0, 0] > 0) & (tables[:, 0, 1:].sum(axis=1) > 0)
    assert not tables[:, 0].any(axis=1).all()
    np.testing.assert_array_equal(draws.converged, identified)
    for row in np.flatnonzero(identified)[:20]:
        theta = draws.value["theta"][row]
        np.testing.assert_allclose(
            theta, plain.estimate(features, transitions, 0.9, tables[row], theta), 1e-7, 1e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [dj.NFXP, dj.CCP])
def test_errors_that_include_estimated_transitions(estimator):
    transitions, features, _ = dense()
    truth = {"theta": np.array([0.5, -0.5, 0.3]), "beta": 0.9}
    true = dj.Model(lambda p: 0.3 * features @ p["theta"], 0.9 * transitions + 0.1 / STATES)
    panel = dj.simulate(true, truth, units=400, periods=100)
    model = dj.Model(true.utility, dj.transitions.frequencies(panel, STATES, true.actions))
    fit = dj.estimate(estimator(model, panel), {"theta": np.zeros(3)}, {"beta": 0.9})

    def sweep():
        return dj.sweep(fit, {"beta": np.linspace(0.1, 0.99, 200)}, TARGETS, errors="cluster")

    def bootstrap():
        return dj.bootstrap(fit, TARGETS, replicates=40, errors="sandwich")

    assert_agree(sweep(), directly(sweep), "value", "derivative", "standard_error")
    assert_agree(bootstrap(), directly(bootstrap), "value", "value_error")


@pytest.mark.slow
def test_the_other_batches_agree_with_separate_estimates():
    transitions, features, rng = dense()
    fit, counts = fitted(transitions, features, rng)
    grid = {"beta": [0.2, 0.5, 0.97]}
    draws = dj.bootstrap(fit, replicates=5, grid=grid)
    (tables,) = Resampler(fit, None, 0, None)(0, 5).statistics.values()
    for table, estimates in zip(tables, draws.value["theta"], strict=True):
        for beta, theta in zip(grid["beta"], estimates, strict=True):
            np.testing.assert_allclose(theta, plain.estimate(features, transitions, beta, table, theta), 1e-7)

    bounds = dj.interval_bounds(fit, {"beta": (0.1, 0.99)}, TARGETS)
    path = dj.sweep(fit, {"beta": np.linspace(0.1, 0.99, 3000)}, TARGETS).value["theta"]
    np.testing.assert_allclose(bounds.lower["theta"], path.min(axis=0), 1e-6)
    np.testing.assert_allclose(bounds.upper["theta"], path.max(axis=0), 1e-6)

    def study():
        return dj.monte_carlo(fit, units=100, periods=20, datasets=40)

    assert_agree(study(), directly(study), "value", "value_error")


def test_a_task_travels_without_its_factorisation():
    transitions, features, rng = dense()
    reestimator = Reestimator(fitted(transitions, features, rng)[0], TARGETS, errors="hessian")
    found = reestimator(np.array([[0.8]]))
    again = shipping.unpack(shipping.pack(reestimator))(np.array([[0.8]]))
    np.testing.assert_allclose(again["derivative"], found["derivative"], 1e-8)


@pytest.mark.parametrize("part", [1, 3], ids=["tangents", "hessian"])
def test_a_wrong_prediction_of_derivatives_does_not_stand(part):
    transitions, features, rng = dense()
    reestimator = Reestimator(fitted(transitions, features, rng)[0], TARGETS, errors="hessian")
    right = reestimator(np.array([[0.9]]), keep_starts=True, keep_derivatives=True)
    whole = np.hstack([right["start"], right["start_derivatives"]])
    # After the multipliers come the tangents, the gradient's slopes, the Hessian and the counterfactual's tangents.
    edges = len(reestimator.start) + np.cumsum([0, STATES, 4 * STATES, 3 * STATES, 12, 4 * STATES])
    spoilt = np.r_[edges[part] : edges[part + 1], edges[4] : edges[5]]
    starts = np.tile(whole, (len(spoilt), 1))
    starts[np.arange(len(spoilt)), spoilt] += 1e-4
    found = reestimator(np.full((len(spoilt), 1), 0.9), starts=starts)
    for name in ("derivative", "standard_error"):
        np.testing.assert_allclose(found[name], np.repeat(right[name], len(spoilt), axis=0), 1e-8)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("form", ["kronecker", "sparse"])
def test_a_large_model_shares_its_preconditioner(form):
    model, fixed = large_models.model((20, 10, 8), form), {"beta": 0.9}
    counts = large_models.counts(dj.solve(model, large_models.TRUTH | fixed).choice_probabilities)
    counts[:, 1] += 1
    fit = dj.estimate(dj.NFXP(model, counts), large_models.START, fixed)
    targets = {"welfare": dj.Counterfactual(params=lambda p: p | {"RC": 0.9 * p["RC"]}).welfare_change()}

    def sweep():
        return dj.sweep(fit, {"beta": np.linspace(0.5, 0.93, 24)}, targets)

    with counting_newton() as count:
        path = sweep()
    assert count == [0]
    assert_agree(path, directly(sweep), "value", "derivative", "standard_error")


@pytest.mark.slow
def test_a_users_fixed_point_on_a_grid_of_two_parameters_with_a_bound():
    rng = np.random.default_rng(0)
    links, (x, y) = rng.normal(size=(80, 80)) / 12, rng.normal(size=(2, 80))
    problem = dj.Problem(
        lambda p, v: jnp.sum((v - 0.3 * y - 0.5 * x) ** 2) + p["b"] ** 2,
        lambda p, v: p["g"] * jnp.tanh(links @ v) + p["a"] * x + p["b"] * y**2 + p["h"],
        np.zeros(80),
    )
    fit = dj.estimate(problem, {"a": 0.0, "b": 0.0}, {"g": 0.3, "h": 0.0}, bounds={"b": (-0.2, None)})

    def sweep():
        with pytest.warns(dj.ValidityWarning, match="bound is active"):
            return dj.sweep(fit, {"g": np.linspace(0, 0.8, 30), "h": np.linspace(-0.5, 0.7, 25)})

    assert Reestimator(fit).plan.shared
    assert_agree(sweep(), directly(sweep), "value", "derivative", "standard_error")


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.integers(0, 1000))
def test_predictions_reproduce_polynomials_on_the_host_and_on_a_device(sizes, seed):
    rng = np.random.default_rng(seed)
    axes = [np.arange(size) + rng.uniform(-0.2, 0.2, size) for size in sizes]
    factors = [np.polynomial.Polynomial(rng.normal(size=min(size, 4))) for size in sizes]

    def polynomial(where):
        return np.prod([factor(at) for factor, at in zip(factors, where, strict=True)], axis=0).reshape(-1, 1)

    where = np.array([rng.uniform(axis[0], axis[-1], 5) for axis in axes])
    rows = polynomial(np.meshgrid(*axes, indexing="ij"))
    prediction = Table(rows, rows[0]).predict(lagrange(axes, where))
    np.testing.assert_allclose(prediction, polynomial(where), atol=1e-11 * np.abs(rows).max())
    if seed % 8 == 0:
        np.testing.assert_allclose(prediction.on_device(), prediction, atol=1e-11 * np.abs(rows).max())
