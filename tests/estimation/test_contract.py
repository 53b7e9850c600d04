"""What an estimator declares, and what follows from its sampling design."""

import numpy as np

import ddcjax as dj
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.models import entry_exit
from tests.estimation.random_models import Case


class Overdispersed(dj.NFXP):
    def criterion(self, params, state):
        return super().criterion(params, state) + params["theta"] @ params["theta"]

    def covariance(self, kind, hessian, parts, statistics):
        return 4 * np.linalg.inv(hessian)


def test_a_subclass_inherits_no_shortcut():
    case = Case.random(0)
    problem = Overdispersed(case.model(), case.counts)
    fit = dj.estimate(problem, {"theta": np.zeros(2)}, {"beta": 0.8, "gamma": 0.0})
    assert np.linalg.norm(fit.params["theta"]) < np.linalg.norm(case.plain_estimate()) - 1e-4
    found = Reestimator(fit, derivatives=False, errors="hessian")(fit.point.fixed[None])
    expected = 2 * np.sqrt(np.diag(np.linalg.inv(fit.hessian)))
    np.testing.assert_allclose(found["standard_error"][0], expected, 1e-7)


def test_the_full_likelihoods_outer_product_takes_a_weight_for_repeated_rows():
    rng, (unit, period) = np.random.default_rng(0), np.divmod(np.arange(600), 6)
    choice = rng.integers(2, size=600)
    state = 3 * np.roll(choice, 1) + rng.integers(3, size=600)
    panel = dj.Panel(unit=unit, period=period, state=state, choice=choice, weight=np.full(600, 3.0))
    problem = dj.FullLikelihood(entry_exit.model(panel, levels=3), panel)
    scores = {name: rng.normal(size=(2, table.size)) for name, table in problem.statistics().items()}
    outer = sum(scores[name] * table.ravel() @ scores[name].T for name, table in problem.statistics().items())
    np.testing.assert_allclose(problem.covariance("opg", np.eye(2), scores, {}), np.linalg.inv(outer))
