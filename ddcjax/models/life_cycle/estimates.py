"""Estimating the preferences of the life-cycle model from the age profile of consumption."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ddcjax.data import read_matrix
from ddcjax.errors import DataWarning, InputError, warn
from ddcjax.estimation.fit import Fit
from ddcjax.estimation.fitting import estimate
from ddcjax.estimation.gmm.estimator import GMM
from ddcjax.models.life_cycle.economy import AGES, CALIBRATION, Params
from ddcjax.models.life_cycle.model import LifeCycle, complete

_START = {"beta": 0.95, "risk_aversion": 1.5}
# Without the public files, the data are this many households who follow the paper's estimates.
_TRUTH, _HOUSEHOLDS, _SEED = {"beta": 0.944, "risk_aversion": 1.86}, 10_000, 2002
_SIMULATED = (
    f"The data are simulated, not Gourinchas and Parker's: {_HOUSEHOLDS:,} households with "
    f"beta = {_TRUTH['beta']}, risk_aversion = {_TRUTH['risk_aversion']} and the paper's calibration."
)


class _Residuals(eqx.Module):
    model: LifeCycle
    observed: Float[np.ndarray, " ages"]

    def __call__(self, p: Params) -> Float[Array, " ages"]:
        return self.observed - self.model.log_consumption(p)


class _OnSimulatedData(GMM):
    def __init__(self, model: LifeCycle) -> None:
        panel = np.asarray(model.simulate(_TRUTH, _HOUSEHOLDS, _SEED))
        super().__init__(
            _Residuals(model, panel.mean(axis=0)),
            "diagonal",
            covariance=np.cov(panel.T) / _HOUSEHOLDS,
            simulations=model.households and model.households / _HOUSEHOLDS,
        )

    def notes(self, fit: Fit) -> list[str]:
        return [_SIMULATED, *super().notes(fit)]


def problem(data: str | Path | None = None, model: LifeCycle | None = None) -> GMM:
    """The minimum-distance problem: observed log consumption at each age, less the model's.

    Args:
        data: The folder that holds Gourinchas and Parker's sample_moments.txt and weight.txt, or that holds
            a folder "gourinchas-parker" with them. If None, the data are simulated, and a warning says so.
        model: The grid, and whether to simulate. The default is `LifeCycle()`.
    """
    model = LifeCycle() if model is None else model
    if not isinstance(model, LifeCycle):
        raise InputError(
            f"model must be a LifeCycle, such as LifeCycle(grid_points=1200), not {model!r:.60}."
        )
    if data is None:
        warn(f"{_SIMULATED} Give data= the folder of the public files to use those.", DataWarning)
        return _OnSimulatedData(model)
    folder = Path(data) / "gourinchas-parker" if (Path(data) / "gourinchas-parker").is_dir() else Path(data)
    dollars = read_matrix(folder / "sample_moments.txt", (len(AGES),))
    if dollars.min() <= 0:
        raise InputError(
            f"Consumption at age {AGES[dollars.argmin()]} is {dollars.min():g}. It must be positive."
        )
    return GMM(
        _Residuals(model, np.log(dollars / 1000)), read_matrix(folder / "weight.txt", (len(AGES), len(AGES)))
    )


def fit(
    data: str | Path | None = None, model: LifeCycle | None = None, *, fixed: Mapping[str, Any] | None = None
) -> Fit:
    """Estimate "beta" and "risk_aversion", with the rest fixed at `CALIBRATION`.

    Args:
        data, model: As in `problem`.
        fixed: Values that replace the calibration. A preference named here is not estimated.
    """
    held = {**CALIBRATION, **(fixed or {})}
    start = {name: value for name, value in _START.items() if name not in held}
    complete(start | held)
    return estimate(problem(data, model), start, held)
