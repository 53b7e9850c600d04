"""A machine with six states of wear, which is kept, repaired or replaced."""

import jax.numpy as jnp
import numpy as np

import ddcjax as dj
from tests.distribution.dynamic import by_hand

WEAR = np.arange(6)
KEEP = 0.4 * np.eye(6) + 0.6 * np.eye(6)[np.minimum(WEAR + 1, 5)]
REPAIR, REPLACE = np.eye(6)[np.maximum(WEAR - 2, 0)], np.eye(6)[0 * WEAR]
TRANSITIONS = np.array([KEEP, REPLACE])
TRUTH = {"MC": 0.4, "RC": 2.5}


def utility(p):
    return jnp.stack([-p["MC"] * WEAR, jnp.full(6, -p["RC"])], axis=1)


def cheaper(p):
    return p | {"MC": 0.7 * p["MC"]}


MODEL = dj.Model(utility, TRANSITIONS, ("keep", "replace"))
SUBSIDY = dj.Counterfactual(params=cheaper)
WELFARE = SUBSIDY.welfare_change()


def fit(model=MODEL, truth=TRUTH, beta=0.9, **options):
    """The fit to counts in the model's own proportions, whose estimate is `truth`."""
    chosen = np.asarray(dj.solve(model, truth | {"beta": beta}).choice_probabilities)
    return dj.estimate(dj.NFXP(model, dj.Counts(500 * chosen)), truth, {"beta": beta}, **options)


def certificates(bounds):
    return [bounds.certificate(delta, side) for delta in bounds.delta for side in ("lower", "upper")]


def replay(proof, utility=utility, transitions=TRANSITIONS, observed=None):
    """Both regimes under a certificate, which must fit `observed`: by default, the logit model's choices."""
    if observed is None:
        truth = np.asarray(utility(TRUTH))
        observed = by_hand.logit_probabilities(truth, transitions, proof.params["beta"])
    return by_hand.replay(proof, utility, lambda p: utility(cheaper(p)), transitions, observed)


def check_welfare(proof, *model, **options):
    (before, _), (after, _) = replay(proof, *model, **options)
    np.testing.assert_allclose(np.mean(after - before), proof.value, rtol=1e-7)
