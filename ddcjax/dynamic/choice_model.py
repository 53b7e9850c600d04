"""What the estimators ask of a model whose choices are observed."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.data import Counts, Panel
from ddcjax.dynamic.abstract import AbstractModel
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.shocks import Shocks
from ddcjax.runtime.packing import Params
from ddcjax_kernels import Choice

Table = Float[Array, "actions situations"]


class ChoiceModel(AbstractModel):
    """A model that gives choice probabilities in each *situation*: for one agent, in each state.

    In a game a situation is a player in a state. The defaults here are those of one agent.
    """

    shocks: eqx.AbstractVar[Shocks]
    n_states: eqx.AbstractVar[int]

    @property
    def n_situations(self) -> int:
        return self.n_states

    @abc.abstractmethod
    def choice(self, params: Params, state: State) -> Choice:
        """Choice probabilities, as (actions, situations), at a root of `equations()` or of `implied_values()`."""

    @abc.abstractmethod
    def choice_values(self, params: Params, state: State) -> Table:
        """The values behind `choice`, up to a constant in each situation."""

    @abc.abstractmethod
    def available_at(self, params: Params) -> Bool[Array, "actions situations"]: ...

    @abc.abstractmethod
    def implied_values(self, log_probabilities: Table, policy: Table) -> Equations:
        """Linear equations for the values that these choice probabilities imply, if an agent follows `policy`."""

    @abc.abstractmethod
    def count_choices(self, panel: Panel) -> Counts:
        """The choices by (situation, action). It raises if the model could not have made them."""

    @abc.abstractmethod
    def check_values(self, name: str, values: Any) -> None:
        """Raise if the parameter may not take one of these values."""

    @abc.abstractmethod
    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        """Bounds that hold whenever these parameters are estimated."""

    def cells(self, state: Int[Array, "..."], choice: Int[Array, "..."]) -> Int[Array, "..."]:
        """Where simulated choices lie in the flattened counts, or -1."""
        return jnp.where(state >= 0, state * len(self.actions) + choice, -1)

    def by_situation(self, table: Any, what: str, pooled: bool = False) -> Any:
        """A user's table, with a row for each situation. Rows that share one are added up if `pooled`."""
        return table

    @abc.abstractmethod
    def situation_features(self, data: Any) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For a first-stage logit: the variables of a polynomial, and dummies that stay out of it."""

    def believing(self, log_probabilities: Table) -> "ChoiceModel":
        """The same model, which starts from these choices where it has several solutions."""
        return self

    @property
    def has_rivals(self) -> bool:
        """Whether what is best for an agent depends on what others do."""
        return False

    def instability(self, params: Params, log_probabilities: Table) -> float:
        """The spectral radius of the best response's derivative, at these beliefs about rivals. Host only."""
        return 0.0

    def visits_in(self, counts: np.ndarray) -> np.ndarray:
        """How often the data are in each state, given the choices by situation."""
        return counts.sum(axis=1)

    def state_name(self, state: int) -> str:
        """A situation in words."""
        return f"state {state}"
