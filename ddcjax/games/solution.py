"""An equilibrium of a game."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.dynamic.abstract import position_among
from ddcjax.dynamic.equations import State
from ddcjax.errors import ConvergenceError, InputError
from ddcjax.games.jacobians import MOST_DENSE
from ddcjax.games.motion import Market, Motion
from ddcjax.games.stability import spectral_radius
from ddcjax.games.stage import Stage
from ddcjax.runtime.results import Result, live
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.bellman.stationary import stationary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_PANELS = 20, 12
# Stability is printed, unasked, for a game with up to this many values.
_MOST_EXAMINED = 4 * MOST_DENSE


class Equilibrium(Result):
    """A Markov perfect equilibrium: what `solve` returns for a `Game`.

    Attributes:
        value: Each player's expected discounted payoff in each state, before it sees its shocks.
        choice_probabilities: The chance that each player takes each action in each state.
        variables: Each state variable's number in each state, as the payoff sees it.
    """

    kind = "equilibrium"

    value: Float[Array, "players states"]
    choice_probabilities: Float[Array, "players states actions"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    variables: dict[str, Any]
    actions: tuple[str, ...] = eqx.field(static=True)
    players: tuple[str, ...] = eqx.field(static=True)
    known_radius: Any = eqx.field(default=None, repr=False)
    # The game with every player's payoffs, and the root of its equations.
    stage: Stage = live()
    root: State = live()

    @property
    def transitions(self) -> Motion:
        if self.stage is None:
            raise InputError(
                "A loaded equilibrium does not hold its game. Solve game.near(equilibrium) again."
            )
        return self.stage.motion

    @property
    def spectral_radius(self) -> float:
        """That of the derivative of the players' best responses in their beliefs."""
        if self.known_radius is not None:
            return float(self.known_radius)
        if is_traced(self.root):
            raise InputError("Stability is found on the host. Ask for it outside jit, vmap and grad.")
        return spectral_radius(self.stage, self.root)

    @property
    def stable(self) -> bool:
        """Whether repeated best responses return to the equilibrium after any small change in beliefs."""
        return self.spectral_radius < 1

    def examined(self) -> "Equilibrium":
        """With the spectral radius found once and kept."""
        return dataclasses.replace(self, known_radius=self.spectral_radius)

    def advance(self, distribution: Float[Array, " states"]) -> Float[Array, " states"]:
        """The distribution of the state one period later."""
        return self.market().transpose().mv(jnp.asarray(distribution, float))

    def mean_over_choices(self, table: Float[Array, "states actions"]) -> Float[Array, "players states"]:
        return jnp.where(self.choice_probabilities > 0, self.choice_probabilities * table, 0).sum(axis=-1)

    def market(self) -> Market:
        """The transitions of the state."""
        return Market(self.transitions, jnp.swapaxes(self.choice_probabilities, 1, 2))

    def stationary_distribution(self) -> Float[Array, " states"]:
        """The long-run distribution of the state under these choices."""
        found = stationary([self.market()], jnp.ones((1, self.value.shape[1])))
        if not is_traced(found) and not np.isfinite(found).all():
            raise ConvergenceError(
                "The game has no single stationary distribution that can be told from others: the state passes "
                "never, or too rarely, between some sets of states. Follow the market over time from a given start."
            )
        return found

    def market_structure(self, action: str | int) -> Float[Array, "states players+1"]:
        """In each state, the chances that 0, 1, 2, ... players take `action`."""
        taking = jnp.asarray(self.choice_probabilities)[..., position_among(action, self.actions, "action")]
        chances = jnp.ones((taking.shape[1], 1))
        for each in taking[..., None]:
            chances = jnp.pad(chances * (1 - each), ((0, 0), (0, 1))) + jnp.pad(
                chances * each, ((0, 0), (1, 0))
            )
        return chances

    def stored_fields(self) -> dict[str, Any]:
        return super().stored_fields() | {"known_radius": self.spectral_radius}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each player and state."""
        import pandas as pd

        columns: dict[str, Any] = {}
        for name, values in self.variables.items():
            parts = (
                {name: values} if values.ndim == 1 else {f"{name}[{i}]": v for i, v in enumerate(values.T)}
            )
            columns |= {key: np.tile(each, len(self.players)) for key, each in parts.items()}
        columns["value" + "_" * ("value" in columns)] = np.ravel(self.value)
        for at, action in enumerate(self.actions):
            columns[f"P({action})"] = np.ravel(self.choice_probabilities[..., at])
        index = pd.MultiIndex.from_product(
            [self.players, range(self.value.shape[1])], names=["player", "state"]
        )
        return pd.DataFrame(columns, index)

    def summary(self) -> "pd.DataFrame":
        frame = self.to_frame()
        return frame.iloc[np.unique(np.linspace(0, len(frame) - 1, _MOST_ROWS).round().astype(int))]

    def notes(self) -> list[str]:
        others = "The game may have other equilibria: see ddcjax.equilibria."
        return [" ".join(filter(None, [self.stability_note(), others]))]

    def stability_note(self) -> str:
        """A sentence on stability, or "" if the game is so large that finding out would be slow."""
        if self.known_radius is None and self.choice_probabilities.size > _MOST_EXAMINED:
            return ""
        radius = self.spectral_radius
        verdict = "stable" if radius < 1 else "unstable" if radius >= 1 else "of unknown stability"
        return f"The equilibrium is {verdict} under best responses (spectral radius {radius:.3g})."

    def plot(self) -> "Figure":
        """The choice probabilities of the first twelve players."""
        from ddcjax.runtime.display.figures import panels

        with panels(min(len(self.players), _MOST_PANELS)) as (figure, axes):
            for each, name, table in zip(axes, self.players, self.choice_probabilities, strict=False):
                each.legend(each.plot(table, "."), self.actions)
                each.set(xlabel="state", ylabel="choice probability")
                each.set_title(f"Player {name}", parse_math=False)
        return figure
