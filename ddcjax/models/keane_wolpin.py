"""Schooling and occupations: the model of Keane and Wolpin (1994), and a reduced one for their NLSY sample (1997).

In each year a person works in occupation "a" or "b", goes to "school" or stays at "home". Wages are log-normal, and
rise with schooling and experience. "college" is added to the reward of school from twelve years on, and "back" if the
person was not enrolled in the year before.
"""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import ddcjax as dj

ACTIONS = ("a", "b", "school", "home")
FIXED = {"beta": 0.95}


def _set(
    a: list[float], b: list[float], rest: list[float], sd: list[float], correlation: list[float]
) -> dict[str, Any]:
    named = dict(zip(("school", "college", "back", "home"), rest, strict=True))
    return {
        "a": np.array(a),
        "b": np.array(b),
        **named,
        "sd": np.array(sd),
        "correlation": np.array(correlation),
    }


# Their three data sets. "correlation" is that of the two wages' shocks, and that of the other two.
SETS = {
    1: _set(
        [9.21, 0.038, 0.033, -5e-4],
        [8.48, 0.07, 0.067, -1e-3, 0.022, -5e-4],
        [0.0, 0.0, -4000.0, 17750.0],
        [0.2, 0.25, 1500, 1500],
        [0.0, 0.0],
    ),
    2: _set(
        [9.21, 0.04, 0.033, -5e-4],
        [8.2, 0.08, 0.067, -1e-3, 0.022, -5e-4],
        [5000.0, -5000.0, -15000.0, 14500.0],
        [0.4, 0.5, 6000, 6000],
        [0.0, 0.0],
    ),
    3: _set(
        [8.0, 0.07, 0.055, 0.0],
        [7.9, 0.07, 0.06, 0.0, 0.055, 0.0],
        [5000.0, -5000.0, -20000.0, 21500.0],
        [1, 1, 7000, 8500.0],
        [0.5, -0.5],
    ),
}
SUBSIDIES = {1: 500.0, 2: 1000.0, 3: 2000.0}


def reward(s: dict[str, Any], p: dict[str, Any], e: Array) -> dict[str, Array]:
    a, b, own, other = p["a"], p["b"], s["x_b"], s["x_a"]
    log_a = a[0] + a[1] * s["school"] + a[2] * other + a[3] * other**2
    log_b = b[0] + b[1] * s["school"] + b[2] * own + b[3] * own**2 + b[4] * other + b[5] * other**2
    return {
        "a": jnp.exp(log_a) * jnp.exp(e[0]),
        "b": jnp.exp(log_b) * jnp.exp(e[1]),
        "school": p["school"] + p["college"] * (s["school"] >= 12) + p["back"] * (1 - s["enrolled"]) + e[2],
        "home": p["home"] + e[3],
    }


def motion(s: dict[str, Any], action: str) -> dict[str, Any]:
    return {
        "x_a": s["x_a"] + (action == "a"),
        "x_b": s["x_b"] + (action == "b"),
        "school": s["school"] + (action == "school"),
        "enrolled": int(action == "school"),
    }


def covariance(p: dict[str, Any]) -> Array:
    pairs = jnp.diag(jnp.array([p["correlation"][0], 0, p["correlation"][1]]), 1)
    return (jnp.eye(4) + pairs + pairs.T) * jnp.outer(p["sd"], p["sd"])


def model(
    horizon: int = 40, *, draws: int | None = None, seed: int = 0, error: str | float = 0.0
) -> dj.Model:
    """The model of 1994. The outcome "wage" has a measurement `error` in its logarithm."""
    return dj.build_model(
        reward,
        motion,
        states={
            "x_a": range(horizon + 1),
            "x_b": range(horizon + 1),
            "school": range(10, 21),
            "enrolled": (0, 1),
        },
        actions=ACTIONS,
        available=lambda s: {"school": s["school"] < 20},
        horizon=horizon,
        initial={"x_a": 0, "x_b": 0, "school": 10, "enrolled": 1},
        shocks=dj.shocks.Normal(covariance, draws=draws, seed=seed),
        outcomes={"wage": dj.Outcome(("a", "b"), log=True, error=error)},
    )


def shares(model: dj.Model, params: dict[str, Any]) -> np.ndarray:
    """The share who take each action in each period, from one solution."""
    solution = dj.solve(model, params)
    chances = np.asarray(solution.choice_probabilities)
    flows = np.asarray(model.visits(params, chances.T, model.mean_weights()))[:, None] * chances  # type: ignore[arg-type]
    return np.column_stack([np.bincount(model.state_columns()[0], each) for each in flows.T])


def subsidy(amount: float) -> dj.Counterfactual:
    """A yearly subsidy to schooling beyond twelve years."""
    return dj.Counterfactual(params=lambda p: p | {"college": p["college"] + amount})


# The reduced model. Money is in thousands of dollars, and "skill" differs by type.

REDUCED_ACTIONS = ("work", "school", "home")
REDUCED_START = {
    "skill": np.array([1.2, 1.5]),
    "return": 0.07,
    "experience": 0.1,
    "curvature": -0.002,
    "school": np.array([0.0, 5.0]),
    "college": -2.0,
    "back": -15.0,
    "home": 8.0,
    "sd": np.array([0.4, 8.0, 10.0]),
    "wage_error": 0.3,
}


def reduced_reward(s: dict[str, Any], p: dict[str, Any], e: Array) -> dict[str, Array]:
    years = s["worked"]
    log_wage = p["skill"] + p["return"] * s["school"] + p["experience"] * years + p["curvature"] * years**2
    return {
        "work": jnp.exp(log_wage) * jnp.exp(e[0]),
        "school": p["school"] + p["college"] * (s["school"] >= 12) + p["back"] * (1 - s["enrolled"]) + e[1],
        "home": p["home"] + e[2],
    }


def reduced_model(horizon: int = 20, *, draws: int | None = None) -> dj.Model:
    """One occupation, from age 16 for `horizon` years, for those who start with 7 to 11 years of school."""

    def moved(s: dict[str, Any], action: str) -> dict[str, Any]:
        enrolled = int(action == "school")
        return {
            "worked": s["worked"] + (action == "work"),
            "school": s["school"] + enrolled,
            "enrolled": enrolled,
        }

    return dj.build_model(
        reduced_reward,
        moved,
        states={"worked": range(horizon + 1), "school": range(7, 23), "enrolled": (0, 1)},
        actions=REDUCED_ACTIONS,
        available=lambda s: {"school": s["school"] < 22},
        horizon=horizon,
        initial={"worked": 0, "school": range(7, 12), "enrolled": 1},
        shocks=dj.shocks.Normal(lambda p: jnp.diag(p["sd"] ** 2), draws=draws),
        outcomes={"wage": dj.Outcome("work", log=True, error="wage_error")},
    )


def nlsy(path: str | Path) -> dj.Panel:
    """`kw_97_data.csv` from age 16, with civilian and military work as one action. Everyone starts enrolled."""
    frame = dj.data.read_table(path)
    frame = frame[frame["Age"] >= 16].sort_values(["Identifier", "Age"])
    working, person = frame["Choice"] >= 3, frame["Identifier"]
    return dj.Panel(
        unit=person.to_numpy(),
        period=frame["Age"].to_numpy() - 16,
        choice=np.where(working, "work", np.where(frame["Choice"] == 1, "school", "home")),
        state={
            "worked": (working.groupby(person).cumsum() - working).to_numpy(),
            "school": frame["Experience_School"].to_numpy(),
            "enrolled": (frame["Choice"].groupby(person).shift(fill_value=1) == 1).to_numpy().astype(int),
        },
        outcomes={"wage": frame["Wage"].to_numpy() / 1000},
    )
