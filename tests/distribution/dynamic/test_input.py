import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.distribution.dynamic import implied_distribution
from tests.distribution.dynamic import machines
from tests.distribution.dynamic.machines import SUBSIDY, WELFARE

PROBIT = dj.Model(machines.utility, machines.TRANSITIONS, shocks=dj.shocks.Normal())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delta": -0.1}, "none negative"),
        ({"target": SUBSIDY.choice_probability(6, "keep")}, "out of range"),
        ({"target": "rc"}, "Did you mean 'RC'"),
        ({"target": lambda p: jnp.log(-p["RC"])}, "must be finite"),
        ({"target": dj.Counterfactual(model=PROBIT).welfare_change()}, "keep the model's shocks"),
        ({"hold": "mc"}, "Did you mean 'MC'"),
        ({"hold": {"MC": 1.0}}, "names of parameters"),
        ({"hold": True, "form": "mpec"}, "form='full'"),
        ({"form": "dual"}, "Unknown form"),
        ({"spread": 2}, "Unknown option"),
        ({"draws": 10}, "draws must be"),
        ({"starts": [{"MC": 1}]}, "starts must be"),
        ({"normalise": "variance"}, "Unknown normalisation"),
        ({"invariance": "symmetric"}, "symmetric"),
        ({"invariance": 2}, "invariance"),
        ({"resolution": 0}, "resolution must be"),
        ({"scrambles": -1}, "scrambles"),
        ({"covariance": "robust"}, "robust"),
        ({"least_probability": 0.49}, "nothing to match"),
    ],
)
def test_bad_arguments(machine_fit, changes, message):
    with pytest.raises(dj.InputError, match=message):
        dj.distribution_bounds(machine_fit, **{"target": WELFARE, "delta": 0.1} | changes)


def test_a_fit_without_a_dynamic_model():
    fit = dj.estimate(dj.Problem(lambda p: (p["x"] - 1) ** 2), {"x": 0.0})
    with pytest.raises(dj.InputError, match="MomentModel"):
        dj.distribution_bounds(fit, "x", 0.1)


def test_kl_is_invalid_under_gumbel_shocks(machine_fit):
    with pytest.warns(dj.ValidityWarning, match="Kullback-Leibler"):
        dj.distribution.least_delta(machine_fit, divergence="kl")


@pytest.mark.parametrize(
    ("params", "message"),
    [({"beta": 0.5}, "Unknown estimated parameter"), ({"MC": np.ones(2)}, "shape"), ({"MC": np.nan}, "MC")],
)
def test_bad_parameters_for_an_implied_distribution(machine_fit, params, message):
    with pytest.raises(dj.InputError, match=message):
        implied_distribution(machine_fit, params, WELFARE)


def test_parameters_that_no_distribution_can_fit(machine_fit):
    """Replacement rises with wear, which it cannot if wear is a benefit."""
    with pytest.raises(dj.ConvergenceError, match="No distribution was found"):
        implied_distribution(machine_fit, {"MC": -0.4}, WELFARE)
