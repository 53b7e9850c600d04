"""The choices that a fit was made from, and those that it predicts."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ddcjax.data import Counts
from ddcjax.errors import ConvergenceError, InputError
from ddcjax.estimation.fit import Fit
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import Stamped


def require_choices(fit: Fit, analysis: str, remedy: str = "") -> Counts:
    """The counted choices. Raise unless the fit is of one dynamic model to such counts."""
    if fit.problem.dynamic_model() is None or fit.sample.choices is None:
        raise InputError(
            f"{analysis} needs one dynamic model fitted to counted choices, which {fit.estimator} is not. "
            f"{remedy}".strip()
        )
    return fit.sample.choices


def fitted_probabilities(fit: Fit) -> Float[np.ndarray, "states actions"]:
    """The choice probabilities of the model, solved at the estimates."""
    found = np.asarray(_probabilities(fit.stamped(), fit.all_params, fit.point.state))
    if not np.isfinite(found).all():
        raise ConvergenceError("The model could not be solved at the estimates.")
    return found


@compiled()
def _probabilities(stamped: Stamped[AbstractProblem], params: Params, state: Array) -> Array:
    problem = stamped.open()
    model: Any
    model, solved = problem.dynamic_model(), problem.model_state(params, state)
    assert model is not None
    return model.choice(params, model.equations().solve(params) if solved is None else solved).probabilities.T
