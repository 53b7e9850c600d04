"""Run by an interpreter that imports respy: its warm seconds for Keane and Wolpin's first model, as JSON.

respy keeps a cache in the working directory and empties it, so run this in an empty one.
"""

import json
import time

import respy


def warm_seconds(function, params):
    taken = []
    for _ in range(3):
        start = time.perf_counter()
        function(params)
        taken.append(time.perf_counter() - start)
    return min(taken)


if __name__ == "__main__":
    params, options = respy.get_example_model("kw_94_one", with_data=False)
    assert (options["solution_draws"], options["simulation_agents"], options["n_periods"]) == (500, 1000, 40)
    found = {"solve": warm_seconds(respy.get_solve_func(params, options), params)}
    data = respy.get_simulate_func(params, options)(params)
    found["likelihood"] = warm_seconds(respy.get_log_like_func(params, options, data), params)
    print(json.dumps(found))
