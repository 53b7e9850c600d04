"""Estimators as a user of release 0.1.0 would write them, with that release's imports. Keep them as they are."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.sparse import csr_array
from scipy.special import softmax

import ddcjax as dj
from ddcjax.dynamic.equations import Equations
from ddcjax.estimation import AbstractProblem, ChoiceProblem
from ddcjax.estimation.covariance import Sample
from ddcjax.estimation.search import Outcome, Status
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import HostOnly

# Each unit's events and exposure.
UNITS = np.array([[3.0, 2.0], [9.0, 4.0], [4.0, 5.0]])


class Level(Equations):
    """v = rate + keep * v."""

    def initial(self, params):
        return jnp.zeros(1)

    def residual(self, params, state):
        return state - params["rate"] - params["keep"] * state


class Poisson(AbstractProblem):
    """Events at the rate v, so that the estimate is (1 - keep) * events / exposure."""

    likelihood: ClassVar[bool] = True
    totals: jax.Array
    source: HostOnly

    def __init__(self, units):
        self.totals = jnp.asarray(units.sum(axis=0))
        self.source = HostOnly(Sample({"totals": dj.Counts(units.sum(axis=0), csr_array(units))}))

    def criterion(self, params, state):
        return self.totals[1] * state[0] - self.totals[0] * jnp.log(state[0])

    def equations(self):
        return Level()

    def statistics(self):
        return {"totals": self.totals}

    def with_statistics(self, statistics):
        return eqx.tree_at(lambda each: each.totals, self, statistics["totals"])

    def sample(self):
        return self.source.value

    def check(self, params):
        if params["rate"] <= 0:
            raise dj.InputError("The rate must start above zero.")

    def check_fixed(self, name, values):
        if name == "keep" and (values >= 1).any():
            raise dj.InputError("keep must be below one.")

    def natural_bounds(self):
        return {"rate": (1e-6, np.inf)}

    def search(self, layout, start, settings):
        level = self.totals[:1] / self.totals[1]
        point = start._replace(free=(1 - layout.params(start)["keep"]) * level, state=level)
        local, none = self.linearise(layout, point), jnp.zeros(1, bool)
        status, steps = jnp.array(Status.CONVERGED), jnp.array(77)
        return Outcome(point, local.criterion, local.gradient, local.hessian, status, steps, none, none)

    def covariance_kinds(self):
        return ("binomial", "hessian")

    def covariance_parts(self, kind, layout, point):
        return {"share": 1 - 1 / self.totals[:1]}

    def covariance(self, kind, hessian, parts, statistics):
        return (parts["share"][..., None] if kind == "binomial" else 1) / hessian


@pytest.fixture(scope="module")
def poisson():
    return dj.estimate(Poisson(UNITS), {"rate": 1.0}, {"keep": 0.5})


def test_an_own_search_and_covariance_are_used(poisson):
    assert poisson.params["rate"] == pytest.approx(8 / 11) and poisson.steps == 77
    assert poisson.covariance("hessian").item() == pytest.approx((8 / 11) ** 2 / 16)
    assert poisson.covariance().item() == pytest.approx((8 / 11) ** 2 / 16 * 15 / 16)


def test_own_checks_are_made(poisson):
    with pytest.raises(dj.InputError, match="above zero"):
        dj.estimate(Poisson(UNITS), {"rate": -1.0}, {"keep": 0.5})
    with pytest.raises(dj.InputError, match="below one"):
        dj.sweep(poisson, {"keep": [0.5, 1.0]})


def test_own_equations_give_sensitivities_and_sweeps(poisson):
    assert dj.sensitivity(poisson).derivative["rate"]["keep"] == pytest.approx(-16 / 11)
    keep = np.linspace(0, 0.9, 7)
    np.testing.assert_allclose(dj.sweep(poisson, {"keep": keep}).value["rate"], (1 - keep) * 16 / 11)


def assert_among(draws, possible, rtol):
    """Every draw is the estimate from some resample of the units, and every such estimate is drawn."""
    close = np.isclose(np.asarray(draws)[:, None], possible, rtol=rtol, atol=0)
    assert close.any(axis=1).all() and close.any(axis=0).all()


def test_own_statistics_are_resampled_by_unit(poisson):
    picks = np.array([(a, b, 3 - a - b) for a in range(4) for b in range(4 - a)])
    events, exposure = (picks @ UNITS).T
    found = dj.bootstrap(poisson, replicates=200, errors="binomial")
    assert_among(found.value["rate"], rates := events / exposure / 2, 1e-8)
    assert_among(found.value_error["rate"], rates * np.sqrt(events - 1) / events, 1e-7)


WEAR = np.arange(4)
MOVES = np.array([0.5 * np.eye(4) + 0.5 * np.eye(4)[np.minimum(WEAR + 1, 3)], np.eye(4)[0 * WEAR]])
MODEL = dj.Model(lambda p: jnp.stack([-p["MC"] * WEAR, jnp.full(4, -p["RC"])], 1), MOVES, ("keep", "replace"))


class LeastSquares(ChoiceProblem):
    """The squared distance of the counts from those that the model expects."""

    def criterion(self, params, state):
        chances = jnp.exp(self.model.choice(params, state).log_probabilities).T
        return jnp.sum((self.counts - self.counts.sum(axis=1, keepdims=True) * chances) ** 2)

    def equations(self):
        return self.model.equations()

    def model_state(self, params, state):
        return state


def by_hand(counts, beta):
    def misfit(theta):
        value = np.zeros(4)
        for _ in range(150):
            worth = np.c_[-theta[0] * WEAR, np.full(4, -theta[1])] + beta * (MOVES @ value).T
            value = np.logaddexp(*worth.T)
        return (counts - counts.sum(axis=1, keepdims=True) * softmax(worth, axis=1)).ravel()

    return least_squares(misfit, [0.5, 2.0], "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14).x


@pytest.mark.slow
def test_an_estimator_of_a_model_and_a_panel_gets_every_analysis():
    panel = dj.simulate(MODEL, {"MC": 0.5, "RC": 2.0, "beta": 0.8}, units=2, periods=400, seed=1)
    counts = panel.choice_counts(4, ("keep", "replace"))
    fit = dj.estimate(LeastSquares(MODEL, panel), {"MC": 0.3, "RC": 1.5}, {"beta": 0.8})
    np.testing.assert_allclose([fit.params["MC"], fit.params["RC"]], by_hand(counts.total, 0.8), rtol=1e-6)

    below, above = by_hand(counts.total, 0.79), by_hand(counts.total, 0.81)
    assert dj.sensitivity(fit).derivative["RC"]["beta"] == pytest.approx((above - below)[1] / 0.02, rel=1e-3)
    swept = dj.sweep(fit, {"beta": [0.79, 0.81]})
    np.testing.assert_allclose(swept.value["RC"], [below[1], above[1]], rtol=1e-6)

    first, second = counts.by_unit.toarray().reshape(2, 4, 2)
    possible = [by_hand(each, 0.8)[1] for each in (first, second, first + second)]
    assert_among(dj.bootstrap(fit, replicates=40).value["RC"], possible, 1e-6)


class Tally(Result):
    kind = "users_tally"
    counts: np.ndarray

    def to_frame(self):
        import pandas as pd

        return pd.DataFrame({"count": self.counts})


def test_an_own_result_prints_and_is_stored(tmp_path):
    dj.save(Tally(np.array([4321, 7])), tmp_path / "tally.h5")
    loaded = dj.load(tmp_path / "tally.h5")
    assert type(loaded) is Tally and loaded.counts.tolist() == [4321, 7] and "Users tally" in str(loaded)
