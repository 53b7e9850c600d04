"""Runs Jørgensen's life-cycle code from a checkout, with its own defaults (500,000 households).

Call it in a fresh process: his modules are named `tools` and `solve_GP2002`, and hold 1.8 GB of arrays.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np


def moments(checkout, beta, risk_aversion, rounds=2):
    """His mean log consumption by age, its standard error, and the seconds of one warm evaluation."""
    import numba
    import numba.experimental

    numba.jitclass = numba.experimental.jitclass  # his plotting module imports the old name
    os.environ["MPLBACKEND"] = "agg"
    sys.dont_write_bytecode = True  # leave the checkout as it is
    sys.path.insert(0, str(Path(checkout) / "GP2002"))
    import solve_GP2002

    def evaluate(model):
        start = time.perf_counter()
        model.solve()
        model.simulate()
        return time.perf_counter() - start

    # His estimator draws the shocks once, so drawing is not timed; nor is Numba's compilation.
    small, model = (solve_GP2002.GP2002(beta=beta, rho=risk_aversion, **size) for size in ({"simN": 100}, {}))
    small.draw_random()
    evaluate(small)
    model.draw_random()
    seconds = min(evaluate(model) for _ in range(rounds))

    with_income = (np.log(spent[income > 0]) for spent, income in zip(model.sim.C, model.sim.Y, strict=True))
    return {
        "seconds": seconds,
        "log_consumption": np.log(model.sim.C_avg).tolist(),
        "standard_error": [each.std() / np.sqrt(len(each)) for each in with_income],
    }
