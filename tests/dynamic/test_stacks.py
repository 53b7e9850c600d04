"""Alike counterfactuals and alike actions are mapped over: the same numbers, from a program of about the same size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import ddcjax as dj
from ddcjax.dynamic.changes import Changes
from ddcjax.dynamic.checks import as_sparse
from ddcjax.dynamic.stack import Stack
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.estimation.targets import Targets
from ddcjax_kernels.linalg.factors import preconditioner
from tests import large_models, plain
from tests.estimation.random_models import Case

STATES = 24
CASE = Case.random(0)


def operations(jaxpr):
    return sum(1 + sum(map(operations, jaxprs_in_params(each.params))) for each in jaxpr.eqns)


def change(index):
    """A counterfactual, and its utility in NumPy. Those of each kind share their source code."""
    size = 0.5 + 0.1 * index
    if index % 2:

        def subsidised(theta):
            return CASE.features[..., :2] @ theta + np.array([0, size])

        return dj.Counterfactual(utility=lambda p: subsidised(p["theta"])), subsidised
    scaled = dj.Counterfactual(params=lambda p: p | {"theta": size * p["theta"]})
    return scaled, lambda theta: CASE.features[..., :2] @ (size * theta)


def targets(count):
    found = {}
    for index in range(count):
        each = change(index)[0]
        found[f"welfare{index}"] = each.welfare_change(np.arange(16.0) + index)
        found[f"chance{index}"] = each.choice_probability(index, index % 2)
        found[f"demand{index}"] = each.long_run_demand(index % 2)
    return found


def plain_targets(count, beta):
    theta, found = CASE.plain_estimate(beta), {}
    before = CASE.plain_solution(theta, beta)[0]
    for index in range(count):
        value, chances = plain.solve(change(index)[1](theta), CASE.transitions, beta)[:2]
        found[f"welfare{index}"] = np.average(value - before, weights=np.arange(16.0) + index)
        found[f"chance{index}"] = chances[index, index % 2]
        found[f"demand{index}"] = plain.stationary(chances, CASE.transitions) @ chances[:, index % 2]
    return found


@pytest.fixture(scope="module")
def fit():
    return CASE.fit()


def test_stacked_counterfactuals_agree_with_numpy(fit):
    betas = [0.6, 0.6 + 1e-4, 0.6 - 1e-4, 0.9]
    found, expected = dj.sweep(fit, {"beta": betas}, targets(4)), [plain_targets(4, beta) for beta in betas]
    for name in targets(4):
        values = [each[name] for each in expected]
        np.testing.assert_allclose(found.value[name], values, atol=1e-7)
        assert found.derivative[name]["beta"][0] == pytest.approx((values[1] - values[2]) / 2e-4, abs=1e-4)


def expanded(fit, given):
    chosen = Targets(fit, given)

    def expand(point):
        starts = [each.initial(fit.all_params) for each in chosen.systems(fit.problem)]
        return chosen.expand(fit.problem, fit.layout, point, jnp.zeros((2, 16)), starts).value

    return expand


def test_ten_counterfactuals_are_traced_about_as_one_is(fit):
    one, ten = (operations(jax.make_jaxpr(expanded(fit, targets(n)))(fit.point).jaxpr) for n in (1, 10))
    assert ten < 1.5 * one


def test_a_counterfactual_that_fails_spoils_no_other(fit):
    scaled = {
        str(factor): dj.Counterfactual(
            params=lambda p, factor=factor: p | {"beta": factor * p["beta"]}
        ).value(0)
        for factor in (0.5, 1.2)
    }
    patient = fit.point._replace(fixed=fit.layout.fixed.pack({"beta": 0.9, "gamma": 0.0}))
    valid, invalid = jax.jit(expanded(fit, scaled))(patient)[2:]
    assert valid == pytest.approx(CASE.plain_solution(np.asarray(fit.params["theta"]), 0.45)[0][0])
    assert np.isnan(invalid)


@pytest.mark.parametrize("large", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_stack_has_one_solver_for_each_member(fit, large):
    model, params = CASE.model(), fit.all_params
    if large:
        moves = [
            dj.transitions.Kronecker(large_models.wear(40), large_models.market(40, p)) for p in (0.3, 0.6)
        ]
        model = dj.Model(lambda p: jnp.zeros((1600, 2)), moves)
    stack = Stack(Changes(model, tuple(dj.Counterfactual(params={"beta": beta}) for beta in (0.3, 0.7))))
    state = jnp.sin(jnp.arange(2.0 * model.n_states))

    @jax.jit
    def recovered(state):
        image = jax.jvp(lambda at: stack.residual(params, at), (state,), (state,))[1][None]
        factors = stack.factorise(params, state)
        shared = preconditioner(factors, len(state))
        assert max(np.size(leaf) for leaf in jax.tree.leaves(shared)) <= 2 * model.n_states**2
        return factors.solve(image)[0], shared.solve(image)[0]

    exact, rough = recovered(state)
    np.testing.assert_allclose(exact, state, atol=1e-9)
    np.testing.assert_allclose(rough, state, atol=0.2 if large else 1e-9)


def moves(kind, action, rng):
    """One action's transitions, as given to the model and as a matrix."""

    def dense(size):
        return rng.dirichlet(np.ones(size), size)

    if kind == "mixed":
        kind = ("dense", "shifted", "breakdown", "renewal")[action % 4]
    if kind == "kronecker":
        factors = dense(4), dense(6)
        return dj.transitions.Kronecker(*factors), np.kron(*factors)
    if kind in ("dense", "renewal"):
        return (dense(STATES)[np.arange(STATES) * (kind == "dense")],) * 2
    reached = np.arange(STATES)[:, None] + np.arange(-1, 2) + (kind == "shifted") * (action % 3 - 1) * 2
    matrix = np.einsum("k,skt->st", dense(3)[0], np.eye(STATES)[reached.clip(0, STATES - 1)])
    return (0.9 * matrix + 0.1 * np.eye(STATES)[0] if kind == "breakdown" else matrix,) * 2


def many_actions(kind, actions, **options):
    rng = np.random.default_rng(1)
    given, matrices = zip(*(moves(kind, action, rng) for action in range(actions)), strict=True)
    utility = rng.normal(size=(STATES, actions))
    return dj.Model(lambda p: p["scale"] * utility, given, **options), utility, np.array(matrices)


@pytest.mark.parametrize("kind", ["dense", "banded", "shifted", "kronecker", "mixed"])
def test_stacked_actions_agree_with_numpy(kind):
    model, utility, matrices = many_actions(kind, 17)
    solution = dj.solve(model, {"scale": 1.0, "beta": 0.9})
    value, chances = plain.solve(utility, matrices, 0.9)[:2]
    np.testing.assert_allclose(solution.value, value, atol=1e-10)
    assert solution.steps < 10  # A wrong Newton matrix would still converge, but slowly.
    np.testing.assert_allclose(
        solution.stationary_distribution(), plain.stationary(chances, matrices), atol=1e-10
    )
    np.testing.assert_allclose(
        [as_sparse(each).toarray() for each in model.transitions], matrices, atol=1e-15
    )


def test_a_terminal_action_among_stacked_ones():
    model, utility, matrices = many_actions("dense", 6, terminal=2)
    matrices[2] = 0
    solution = dj.solve(model, {"scale": 1.0, "beta": 0.9})
    np.testing.assert_allclose(solution.value, plain.solve(utility, matrices, 0.9)[0], atol=1e-10)


@pytest.mark.parametrize("kind", ["dense", "banded", "shifted", "kronecker"])
def test_twenty_actions_are_traced_about_as_two_are(kind):
    def size(actions):
        model = many_actions(kind, actions)[0]
        return operations(
            jax.make_jaxpr(lambda m, p: m.equations().solve(p))(model, {"scale": 1.0, "beta": 0.9}).jaxpr
        )

    assert size(20) < 1.5 * size(2)


@pytest.mark.slow
def test_stacked_counterfactuals_on_a_shared_factorisation():
    rng = np.random.default_rng(2)
    features, matrices = rng.normal(size=(200, 4, 2)), rng.dirichlet(np.ones(200), (4, 200))
    counts = rng.multinomial(200, plain.solve(features @ [1, -0.5], matrices, 0.8)[1])
    problem = dj.NFXP(dj.Model(lambda p: features @ p["theta"], matrices), counts)
    fit = dj.estimate(problem, {"theta": np.zeros(2)}, {"beta": 0.8})
    given = {
        str(size): dj.Counterfactual(params=lambda p, size=size: {"theta": size * p["theta"]}).value(3)
        for size in (0.5, 0.8, 1.3)
    }
    assert Reestimator(fit, given).plan.shared
    found = dj.sweep(fit, {"beta": np.linspace(0.7, 0.9, 100)}, given)
    theta = plain.estimate(features, matrices, 0.9, counts, np.array([1, -0.5]))
    for name in given:
        expected = plain.solve(features @ theta * float(name), matrices, 0.9)[0][3]
        assert found.value[name][-1] == pytest.approx(expected, abs=1e-6)
