"""Bad input to a moment model and its analyses."""

import jax.numpy as jnp
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.distribution import Thresholds, model_implied
from tests.distribution.normal_means import model, theta


def shifted(u, p):
    return u + p["theta"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shocks": "normal"}, "must be a distribution"),
        ({"shocks": dj.shocks.Gumbel()}, r"as in Gumbel\(2\)"),
        ({"equalities": (shifted, [1.0, 2.0, 3.0])}, r"returns shape \(2,\), but its data have shape \(3,\)"),
        ({"inequalities": (shifted, [1.0, np.nan])}, "must be finite"),
        ({"equalities": np.zeros(2)}, "takes a function"),
        ({"equalities": lambda u, p: u + p["thetta"]}, "Did you mean 'theta'"),
        ({"equalities": lambda u, p: {"mean": u}}, "one array of numbers"),
        ({"equalities": lambda u, p: u if u[0] > 0 else -u}, "jnp.where"),
        ({"equalities": Thresholds(lambda u: u, lambda p: p["theta"])}, "must be one number"),
        ({"equilibrium": (shifted, [0.0, 0.0])}, "held against zero"),
        ({"fixed": {"theta": 1.0}}, "both start and fixed"),
        ({"bounds": {"theta": (1, 2)}}, "holds its start"),
        ({"bounds": {"theta": 1}}, r"\(lower, upper\)"),
        ({"equalities": (shifted, [0, 0]), "covariance": np.eye(3)}, "2 data moments"),
        ({"equalities": (shifted, [0, 0]), "covariance": [[1, 2], [2, 1]]}, "semidefinite"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.MomentModel(**{"shocks": dj.shocks.Normal(2), "start": {"theta": 0.0}} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"delta": -0.1}, "none negative"),
        ({"delta": []}, "list of numbers"),
        ({"delta": [0.1, np.nan]}, "finite"),
        ({"delta": "0.1"}, "must be a number"),
        ({"model": "model"}, "Expected a MomentModel"),
        ({"target": None}, "A target is needed"),
        ({"target": lambda u, p: u[:0]}, "empty array"),
        ({"draw": 100}, "Did you mean 'draws'"),
        ({"draws": 0}, "number of draws"),
        ({"draws": 3}, "too few"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"hold": "beta"}, "Unknown parameter to hold"),
        ({"form": "mpec"}, "needs a model with equilibrium conditions"),
        ({"smoothing": 0}, "must be positive"),
        ({"tie": -1}, "negative"),
        ({"starts": [{"theta": [1, 2]}]}, "must have shape"),
        ({"target": lambda u, p: jnp.log(u[0])}, "NaN or infinite"),
        ({"target": lambda u, p: u[0] <= p["theta"]}, "The target jumps"),
    ],
)
def test_bad_questions(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.distribution_bounds(**{"model": model(), "target": theta, "delta": 0.1, "draws": 1024} | arguments)


def test_a_threshold_variable_that_is_not_finite():
    thresholds = Thresholds(lambda u: jnp.log(u[0]), lambda p: jnp.arange(3.0))
    broken = dj.MomentModel(dj.shocks.Normal(1), equalities=(thresholds, [0.1, 0.2, 0.3]))
    with pytest.raises(dj.InputError, match="NaN or infinite"):
        dj.distribution_bounds(broken, lambda u, p: u[0], 0.1, draws=256)


def test_other_data_must_match_and_inequalities_imply_no_moments():
    with pytest.raises(dj.InputError, match="2 data moments"):
        model().with_data([1.0])
    with pytest.raises(dj.InputError, match="equalities only"):
        model_implied(model(inequalities=shifted))
