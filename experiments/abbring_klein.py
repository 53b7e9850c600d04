"""The exercises of Abbring and Klein's notes on dynamic discrete choice, with their entry and exit model."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import minimize

import ddcjax as dj
from ddcjax.models import entry_exit
from ddcjax.models.entry_exit import FIXED, START, TRUTH
from experiments.common import compare, save_figure, show

MODEL, PARAMS = entry_exit.model(), TRUTH | FIXED


def heading(text):
    print(f"\n--- {text} ---")


def monte_carlo(panel, known):
    heading("Exercise 1, and additional exercises 4 and 5: Monte Carlo, with the chain estimated first")
    two_stage = dj.estimate(dj.NFXP(entry_exit.model(panel), panel), START, FIXED)
    print(dj.inference.compare({"chain known": known, "chain estimated": two_stage}))
    growth = np.sqrt(np.diag(two_stage.covariance("two-step")) / np.diag(two_stage.covariance("hessian"))) - 1
    print(f"Counting the chain's error raises a standard error by at most {growth.max():.3%}.\n")
    chain = dj.Counts(len(panel) * entry_exit.profit_chain())
    template = dj.estimate(dj.NFXP(entry_exit.model(chain), panel), START, FIXED)
    design = {"units": 1000, "periods": 100, "initial": entry_exit.initial_distribution()}
    study = dj.monte_carlo(template, truth=TRUTH, datasets=400, errors="two-step", **design)
    print(study)
    save_figure(study.plot(), "abbring_klein_monte_carlo")


def other_estimators(panel, known):
    heading("Exercises 2 and 3: MPEC, and a two-step estimator by forward simulation")
    problems = {"NFXP": dj.NFXP, "MPEC": dj.MPEC, "simulation": dj.ForwardSimulation}
    fits = {name: dj.estimate(problem(MODEL, panel), START, FIXED) for name, problem in problems.items()}
    print(dj.inference.compare(fits))
    gap = max(abs(fits["MPEC"].params[name] - known.params[name]) for name in TRUTH)
    print(f"MPEC and NFXP differ by at most {gap:.1e}.")
    for name, fit in fits.items():
        began = time.perf_counter()
        dj.estimate(fit.problem, START, FIXED)
        print(f"{name}: {fit.steps} trial points, {time.perf_counter() - began:.2f} s once compiled")


def two_types():
    heading("Exercise 4: two unobserved entry costs")
    costs, shares = (0.5, 2.0), (0.6, 0.4)
    mixture = dj.Mixture(MODEL, entry_exit.simulate_types(costs, shares), "entry_cost")
    found = dj.inference.delta_method(dj.estimate(mixture, START, FIXED), {"shares": mixture.shares()})
    truth = [TRUTH["intercept"], TRUTH["slope"], *costs, np.log(shares[1] / shares[0]), *shares]
    show("Two unobserved entry costs", found.to_frame().assign(truth=truth))


def solution_methods():
    heading("Additional exercises 1 and 3: the contraction, and Newton-Kantorovich steps")
    utility = np.asarray(MODEL.flow_utility(PARAMS))
    moves = np.stack([operator.as_matrix() for operator in MODEL.operators(PARAMS)])

    def bellman(values):
        return np.logaddexp(*(utility.T[..., None] + FIXED["beta"] * moves @ values))

    rng = np.random.default_rng(0)
    one, other = rng.normal(size=(2, len(utility), 10_000)) + rng.normal(0, 30, (2, 1, 10_000))
    ratios = np.abs(bellman(one) - bellman(other)).max(axis=0) / np.abs(one - other).max(axis=0)
    compare(
        "The modulus, over 10,000 pairs of value functions",
        [("largest ratio", FIXED["beta"], ratios.max())],
        against="upper bound",
    )
    exact = dj.solve(MODEL, PARAMS).value
    for method in ("value", "hybrid", "policy"):
        found = dj.solve(MODEL, PARAMS, method=method, tolerance=1e-10)
        print(f"{method} iteration: {found.steps} steps, error {np.abs(found.value - exact).max():.1e}")


def inner_tolerance(panel, known):
    heading("Additional exercise 2: the inner tolerance against the outer")
    shares = panel.choice_counts(MODEL.n_states, MODEL.actions).total / len(panel)
    exact, errors = known.to_frame().to_numpy().T
    rows = {}
    for inner in (1e-1, 1e-3, 1e-6, 1e-10):

        def criterion(theta, inner=inner):
            solution = dj.solve(
                MODEL, dict(zip(TRUTH, theta, strict=True)) | FIXED, method="value", tolerance=inner
            )
            return -jnp.sum(shares * jnp.log(solution.choice_probabilities))

        both = jax.jit(jax.value_and_grad(criterion))
        gradients = {
            "analytic": (both, True),
            "numerical": (lambda theta, both=both: both(theta)[0], "3-point"),
        }
        for gradient, (function, jac) in gradients.items():
            for outer in (1e-4, 1e-6, 1e-8):
                found = minimize(
                    function, list(START.values()), jac=jac, method="BFGS", options={"gtol": outer}
                )
                miss = np.abs((found.x - exact) / errors).max()
                rows.setdefault(f"{inner:g}", {})[gradient, f"{outer:g}"] = (
                    f"{miss:.1e}" + " *"[not found.success]
                )
    print("BFGS around value iteration: the distance from the exact estimate, in standard errors.")
    print(pd.DataFrame(rows).T.rename_axis(index="inner", columns=["gradient", "outer"]).to_string())
    print("* BFGS could not meet its tolerance. dj.estimate has no inner tolerance to choose.")


def identification(panel, known):
    heading("Additional exercise 6: the exit cost and the discount factor")
    try:
        print(dj.estimate(dj.NFXP(MODEL, panel), START | {"exit_cost": 0.1}, {"beta": FIXED["beta"]}))
    except dj.ConvergenceError as error:
        print(f"With the exit cost estimated: {error}\n")
    profile = dj.profile_likelihood(known, "beta")
    print(profile)
    save_figure(profile.plot(), "abbring_klein_beta")


def three_choices():
    heading("Additional exercise 7: three sizes of firm, and profit that is concave in the market")
    size_before, level = np.divmod(np.arange(15)[:, None], 5)
    size = np.arange(3)

    def utility(p):
        profit = size * (p["intercept"] + p["slope"] * np.log(level + 1)) - p["crowding"] * (size == 2)
        return profit - p["entry_cost"] * np.maximum(size - size_before, 0)

    moves = [np.kron(np.tile(action, (3, 1)), entry_exit.profit_chain()) for action in np.eye(3)]
    model = dj.Model(utility, moves, ("out", "small", "large"))
    truth = {"intercept": -0.3, "slope": 0.5, "crowding": 0.4, "entry_cost": 1.0}
    panel = dj.simulate(model, truth | {"beta": 0.95}, units=1000, periods=100)
    fit = dj.estimate(dj.NFXP(model, panel), dict.fromkeys(truth, 0.0), {"beta": 0.95})
    show("Three sizes of firm", fit.to_frame().assign(truth=truth))
    table = dj.inference.goodness_of_fit(fit, groups=15)
    save_figure(table.plot(), "abbring_klein_three_choices")


def main():
    panel = entry_exit.simulate()
    known = dj.estimate(dj.NFXP(MODEL, panel), START, FIXED, bounds={"entry_cost": (0, None)})
    compare(
        "NFXP on 1,000 firms and 100 periods",
        [(name, value, known.params[name]) for name, value in TRUTH.items()],
        against="truth",
        why="The notes print no estimates, only the values to simulate from. The differences are sampling error: "
        f"the standard errors are {', '.join(f'{each:.3f}' for each in known.standard_errors().values())}.",
    )
    monte_carlo(panel, known)
    other_estimators(panel, known)
    two_types()
    solution_methods()
    inner_tolerance(panel, known)
    identification(panel, known)
    three_choices()
