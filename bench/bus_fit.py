"""One fit of the bus model from plain arrays, with no import that it does not need."""

import jax.numpy as jnp
import numpy as np

import ddcjax as dj
from bench import bus_arrays
from bench.bus_arrays import START, STATES


def fit_arrays(detect=True):
    rows, mileage = bus_arrays.read_rows(), np.arange(STATES)

    def utility(p):
        return jnp.stack([-0.001 * p["MC"] * mileage, jnp.full(STATES, -p["RC"])], axis=1)

    model = dj.Model(utility, bus_arrays.transitions(rows), detect_structure=detect)
    start = dict(zip(("RC", "MC"), START, strict=True))
    return dj.estimate(dj.NFXP(model, bus_arrays.counts(rows)), start, {"beta": 0.9999})


def one_fit():
    return list(fit_arrays().params.values())
