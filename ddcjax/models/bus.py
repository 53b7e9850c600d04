"""Engine replacement at the Madison Metropolitan Bus Company (Rust, Econometrica 1987).

Two conventions are in print. In "rust", keeping in state s costs c(s), a new engine takes one ordinary
step from state 0, and a bus's first month is left out of the likelihood. In "lau" (Lau 2024;
Christensen and Connault 2023), keeping costs c(s + 1), a new engine is in state 0 next month, and the
first month counts.
"""

import json
from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import ddcjax as dj
from ddcjax.errors import require_known

ACTIONS = ("keep", "replace")
CONVENTIONS = ("lau", "rust")

# Each cost is linear in its parameters: their terms, given the mileage x and the number of states n.
COSTS: dict[str, Callable[[np.ndarray, int], dict[str, np.ndarray]]] = {
    "linear": lambda x, n: {"MC": 1e-3 * x},
    "square_root": lambda x, n: {"MC": 1e-2 * np.sqrt(x)},
    "hyperbolic": lambda x, n: {"MC": 0.1 / (n + 1 - x)},
    "quadratic": lambda x, n: {"MC": 1e-5 * x, "MC2": 1e-5 * x**2},
    "cubic": lambda x, n: {"MC": 1e-8 * x, "MC2": 1e-8 * x**2, "MC3": 1e-8 * x**3},
    "mixed": lambda x, n: {"MC": 0.1 / (n + 1 - x), "MC2": 1e-2 * np.sqrt(x)},
}


class Utility(eqx.Module):
    """Minus the maintenance cost for keeping, and minus the replacement cost "RC" for replacing."""

    cost: str = eqx.field(static=True)
    convention: str = eqx.field(static=True)
    n_states: int = eqx.field(static=True)

    def __call__(self, p: dict[str, Any]) -> Float[Array, "states 2"]:
        mileage = np.arange(self.n_states) + float(self.convention == "lau")
        terms = COSTS[self.cost](mileage, self.n_states)
        keep = sum(p[name] * term for name, term in terms.items())
        replace = p["RC"] + sum(
            p[name] * term[0] for name, term in terms.items() if self.convention == "rust" and term[0]
        )
        return -jnp.stack([keep, jnp.full(self.n_states, replace)], axis=1)


def counts(
    groups: Sequence[int] = (4,),
    convention: str = "lau",
    *,
    data: str | Path | None = None,
    n_states: int = 90,
) -> tuple[dj.Counts, dj.Counts]:
    """Rust's data, counted: choices by (state, action), and mileage increments.

    The package carries these counts for groups 1 to 4 with 90 states. For other groups or states, or to
    resample and cluster by bus, give `data`, the folder of Rust's .asc files.
    """
    require_known(convention, CONVENTIONS, "convention")
    groups = np.atleast_1d(groups).tolist()
    if data is not None:
        panel = dj.data.read_rust(data, groups, n_states)
        choices = panel.choice_counts(n_states, ACTIONS, skip_first=convention == "rust")
        return choices, panel.increment_counts(ACTIONS)
    tables = json.loads(files(__package__).joinpath("bus_counts.json").read_text(encoding="utf-8"))["groups"]
    if n_states != 90 or not 0 < len(groups) == len(tables.keys() & set(map(str, groups))):
        raise dj.InputError(
            f"The package has counts for groups 1 to 4, each named once, with 90 states; not for groups {groups} "
            f"with {n_states}. Give the folder of Rust's .asc files as data."
        )

    def total(column: str) -> np.ndarray:
        return np.sum([tables[str(group)][column] for group in groups], axis=0)

    keep = total("keep") - total("first_months") * (convention == "rust")
    return dj.Counts(np.column_stack([keep, total("replace")])), dj.Counts(total("increments"))


def model(increments: Any, convention: str = "lau", *, cost: str = "linear", n_states: int = 90) -> dj.Model:
    """The model, given the counts or probabilities of each mileage increment."""
    require_known(convention, CONVENTIONS, "convention")
    require_known(cost, COSTS, "cost function")
    step = convention == "rust"
    transitions = dj.transitions.increments(
        increments, n_states, ACTIONS, reset="replace", step_after_reset=step
    )
    return dj.Model(Utility(cost, convention, n_states), transitions, ACTIONS)


def start(cost: str = "linear") -> dict[str, float]:
    """Starting values for the parameters of a cost function."""
    require_known(cost, COSTS, "cost function")
    return {"RC": 5.0} | dict.fromkeys(COSTS[cost](np.zeros(1), 1), 0.0)


def fit(
    groups: Sequence[int] = (4,),
    convention: str = "lau",
    *,
    beta: float = 0.9999,
    cost: str = "linear",
    data: str | Path | None = None,
    n_states: int = 90,
) -> dj.Fit:
    """The NFXP estimates. The defaults give Table 1 of Lau (2024)."""
    choices, increments = counts(groups, convention, data=data, n_states=n_states)
    problem = dj.NFXP(model(increments, convention, cost=cost, n_states=n_states), choices)
    return dj.estimate(problem, start(cost), {"beta": beta})
