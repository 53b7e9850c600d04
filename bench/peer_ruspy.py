"""Rust's model by ruspy, driven as its manual shows: its criterion and derivative, and a SciPy minimiser."""

import sys
import time
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from bench import bus_arrays

METHODS = ("BFGS", "L-BFGS-B")


def read_frame():
    return (
        pd.DataFrame(bus_arrays.read_rows())
        .rename(columns={"replace": "decision"})
        .set_index(["bus", "month"])
    )


def estimator(path, frame):
    """A function from (beta, start, method) to the estimates. The increments are estimated once, here."""
    if str(path) not in sys.path:
        sys.path.insert(0, str(path))
    from ruspy.estimation.criterion_function import get_criterion_function

    model = {"discount_factor": 0.9999, "num_states": 90, "maint_cost_func": "linear", "cost_scale": 1e-3}
    functions, _ = get_criterion_function({"model_specifications": model, "method": "NFXP"}, frame)

    def estimate(beta, start, method):
        value, slope = (
            partial(functions[name], disc_fac=beta) for name in ("criterion_function", "criterion_derivative")
        )
        return minimize(value, start, jac=slope, method=method).x

    return estimate


class WarmFits(NamedTuple):
    betas: np.ndarray
    estimates: np.ndarray
    seconds: dict


def warm_fits(path, betas):
    """BFGS's estimates and each minimiser's mean seconds per fit, started from the next grid point's estimate."""
    estimate, seconds, found = estimator(path, read_frame()), {method: [] for method in METHODS}, []
    start = np.array([7.6, 71.5])
    for beta in betas:
        start = estimate(beta - 1e-4, start, "BFGS")
        for method in METHODS:
            began = time.perf_counter()
            result = estimate(beta, start, method)
            seconds[method].append(time.perf_counter() - began)
            if method == "BFGS":
                found.append(result)
    return WarmFits(betas, np.array(found), {method: np.mean(each) for method, each in seconds.items()})


def resampled_fits(path, picks, start):
    """The estimates on each row of `picks`, which are positions of buses, and the mean seconds of one.

    The time covers the increments and the search from `start`, but not the assembly of the resampled frame.
    """
    frame, found, seconds = read_frame(), [], []
    buses = [rows.droplevel("bus") for _, rows in frame.groupby("bus")]
    estimator(path, frame)(0.9999, start, "BFGS")  # Numba compiles.
    for row in picks:
        resample = pd.concat([buses[each] for each in row], keys=range(len(row)), names=["bus"])
        began = time.perf_counter()
        found.append(estimator(path, resample)(0.9999, start, "BFGS"))
        seconds.append(time.perf_counter() - began)
    return np.array(found), np.mean(seconds)


def one_fit(path):
    return estimator(path, read_frame())(0.9999, bus_arrays.START, "BFGS").tolist()
