"""How the first call, which traces and compiles, grows with the counterfactuals and with the actions."""

import numpy as np

import ddcjax as dj
from bench import workloads
from bench.measure import in_fresh_process, seconds

STATES, PARAMETERS, POINTS = 30, 4, 100


def first_calls(actions, counterfactuals):
    """The seconds of the first fit and of the first sweep."""
    model, truth = workloads.linear_model(workloads.dense(STATES, actions, PARAMETERS))
    # Solving the model for its data would compile some of what is to be timed.
    counts, found = workloads.draw_counts(np.ones((STATES, actions))), []
    targets = {
        f"welfare{k}": workloads.welfare(f"theta{k % PARAMETERS}", 0.1 * (k + 1))
        for k in range(counterfactuals)
    }
    fit = seconds(lambda: found.append(dj.estimate(dj.NFXP(model, counts), truth, workloads.FIXED)))
    sweep = seconds(lambda: found.append(workloads.sweep(found[0], targets, POINTS)))
    assert found[1].converged.all()
    return fit, sweep


def test_counterfactuals_and_actions(figure):
    least, ten, twenty = (
        in_fresh_process("bench.test_first_call", "first_calls", *sizes)[0]
        for sizes in ((2, 1), (2, 10), (20, 1))
    )
    figure("first sweep, one counterfactual", least[1], "s")
    figure("first sweep, ten counterfactuals over one", ten[1] / least[1], "x", at_most=2)
    figure("first fit and sweep, two actions", sum(least), "s")
    figure("first fit and sweep, 20 actions over two", sum(twenty) / sum(least), "x", at_most=3)
