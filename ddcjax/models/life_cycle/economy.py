"""The parameters and age profiles of Gourinchas and Parker (2002), as Jørgensen (2021) uses them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

Params = Mapping[str, Any]

AGES = np.arange(26, 66)

CALIBRATION: Mapping[str, float] = MappingProxyType(
    {
        "permanent_sd": 0.0212,
        "transitory_sd": 0.044,
        "zero_income": 0.00302,
        "interest_rate": 0.0344,
        "initial_wealth": float(np.exp(-2.794)),
        "initial_wealth_sd": 1.784,
        "retirement_intercept": 0.0015,
        "retirement_slope": 0.071,
    }
)
PREFERENCES = ("beta", "risk_aversion")

_INCOME = (6.8013936, 0.3264338, -0.0148947, 0.000363424, -4.411685e-6, 2.056916e-8)
_FAMILY = (0.0, 0.13964975, -0.0047742190, 8.5155210e-5, -7.9110880e-7, 2.9789550e-9)

# Permanent income before shocks, in thousands of 1987 dollars.
LOG_INCOME = polyval(AGES, _INCOME) - np.log(1000)
# From each age to the next, the growth of the unit in which resources are measured.
GROWTH = np.exp(np.diff(LOG_INCOME + polyval(AGES, _FAMILY)))


def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and probabilities for a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def even_nodes(lower: float, upper: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced nodes for a standard normal variable. They suit integrands with sharp bends."""
    nodes = np.linspace(lower, upper, count)
    density = np.exp(-(nodes**2) / 2)
    return nodes, density / density.sum()


# Initial wealth is so skewed that its mean draws on the far right tail.
INITIAL_NODES = even_nodes(-6.0, 7.5, 271)
