"""The error that comes from integrating the shocks over finitely many draws."""

from typing import Any

import numpy as np

from ddcjax.errors import InputError
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.fitting import estimate_like
from ddcjax.inference.delta import propagate
from ddcjax.runtime.packing import Params, as_count, plain


def simulation_error(fit: Fit, targets: Any = None, *, scrambles: int = 4) -> Params:
    """The standard deviation of each estimate and target over fits with other draws of the shocks.

    It is for a model whose rewards read their shocks. With no fit, see a target's own `simulation_error`.
    """
    require_fit(fit)
    if fit.problem.with_other_draws(1) is None:
        raise InputError(
            f"This {fit.estimator} fit integrates no shocks over draws, so it has no simulation error."
        )
    others = (fit.problem.with_other_draws(seed) for seed in range(1, 1 + as_count(scrambles, "scrambles")))
    values = [
        propagate(each, targets, fit.errors).value
        for each in (fit, *(estimate_like(fit, each) for each in others))
    ]
    return {name: plain(np.std([each[name] for each in values], axis=0, ddof=1)) for name in values[0]}
