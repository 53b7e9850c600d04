"""Searching for all of a game's equilibria."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.dynamic.equations import State
from ddcjax.errors import ConvergenceError, InputError
from ddcjax.games import roots
from ddcjax.games.equations import settle
from ddcjax.games.game import Game
from ddcjax.games.jacobians import MOST_DENSE
from ddcjax.games.motion import CHUNK
from ddcjax.games.solution import Equilibrium
from ddcjax.games.stability import index
from ddcjax.games.stage import Stage
from ddcjax.runtime.compilation.lapack import with_small_batches
from ddcjax.runtime.packing import as_count, as_params
from ddcjax.runtime.parallel.blas import one_blas_thread
from ddcjax.runtime.results import Result
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.linalg.roots import Root

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Equilibria whose choice probabilities are all this close count as one.
_SAME = 1e-6
# By default there are this many starts, or fewer in a large game, and a homotopy for every so many of them.
_MOST_STARTS, _FEWEST_STARTS, _STARTS_PER_HOMOTOPY = 256, 16, 16
_MOST_LANES, _MOST_ROUNDS = 32, 4


class Equilibria(Result):
    """The result of `equilibria`: a sequence of solutions, the stable ones first.

    Attributes:
        hits: How many of the searches ended at each.
        indices: The sign of each one's Jacobian determinant, or 0 in a game too large to find it.
        searches: How many searches there were.
    """

    kind = "equilibria"

    solutions: tuple[Equilibrium, ...]
    hits: Any
    indices: Any
    searches: int = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.solutions)

    def __getitem__(self, position: Any) -> Any:
        return self.solutions[position]

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.solutions)

    @property
    def incomplete(self) -> bool:
        """Whether some are sure to be missing: the indices of all of a game's equilibria sum to one."""
        return bool(np.all(self.indices) and np.sum(self.indices) != 1)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each equilibrium, with each player's choice probabilities averaged over the states."""
        import pandas as pd

        first, radii = self[0], np.array([each.spectral_radius for each in self])
        columns = {"stable": radii < 1, "spectral radius": radii, "hits": self.hits}
        means = np.array([np.mean(each.choice_probabilities, axis=1) for each in self])
        for player, name in enumerate(first.players[: 1 if self.symmetric else None]):
            for action in range(1, len(first.actions)):
                columns[f"{name}: mean P({first.actions[action]})"] = means[:, player, action]
        return pd.DataFrame(columns).rename_axis("equilibrium")

    def title(self) -> str:
        kind = "Symmetric equilibria" if self.symmetric else "Equilibria"
        return f"{kind} found in {self.searches:,} searches"

    def notes(self) -> list[str]:
        if self.incomplete:
            return [
                f"Some were missed: the indices of these sum to {np.sum(self.indices)}, not 1. Raise starts."
            ]
        return ["The search may have missed some, above all unstable ones. Raise starts to look further."]

    def plot(self) -> "Figure":
        """Each equilibrium's chance of the last action, for the first twelve players. Unstable ones are dashed."""
        from ddcjax.runtime.display.figures import panels

        names = self[0].players[:12]
        with panels(len(names)) as (figure, axes):
            for player, each in enumerate(axes):
                for at, found in enumerate(self):
                    style = ".-" if found.stable else ".--"
                    each.plot(found.choice_probabilities[player, :, -1], style, label=str(at))
                each.set_xlabel("state")
                each.set_title(f"Player {names[player]}: P({self[0].actions[-1]})", parse_math=False)
            axes[0].legend(title="equilibrium")
        return figure


def equilibria(
    game: Game, params: Mapping[str, Any], *, starts: int | None = None, seed: int = 0
) -> Equilibria:
    """Search for every equilibrium, stable or not. No search can show that it has found them all.

    Newton's method starts from random behaviour, from the ends of homotopies with random priors, and from
    between the equilibria already found, where the unstable ones often lie.

    Args:
        game: The game. If it is declared symmetric, only symmetric equilibria are sought.
        params: Every parameter that it reads.
        starts: The number of random starts: by default 256, and fewer in a large game, down to 16.
        seed: A whole number.
    """
    if not isinstance(game, Game):
        raise InputError(
            f"game must be a ddcjax.Game, not a {type(game).__name__}. One agent has one solution."
        )
    params = as_params(params, "params")
    if is_traced(params):
        raise InputError(
            "equilibria runs on the host. Under jit, vmap or grad, solve game.near(equilibrium)."
        )
    game.check(params)
    stage, whole = game.stage(params), game.stage(params, True)
    states, hits, searches = find_roots(stage, starts, seed)
    if not len(states):
        raise ConvergenceError(f"No equilibrium was found in {searches:,} searches. Rescale the payoffs.")
    found = [
        roots.equilibrium(whole, game.situations, each, 0, game.actions, game.players) for each in states
    ]
    found = [jax.device_get(each.examined()) for each in found]
    order = sorted(
        range(len(found)),
        key=lambda at: (
            round(found[at].spectral_radius, 3),
            *-found[at].choice_probabilities[0, :, -1].round(6),
        ),
    )
    indices = np.array([index(stage, states[at]) for at in order])
    return Equilibria(
        tuple(found[at] for at in order),
        np.array(hits)[order],
        indices,
        searches,
        game.situations.alike is not None,
    )


def find_roots(stage: Stage, starts: int | None, seed: int) -> tuple[list[State], list[int], int]:
    """The distinct roots, how many searches ended at each, and the number of searches."""
    available, rng = (
        np.asarray(stage.situations.available),
        np.random.default_rng(as_count(seed, "seed", least=0)),
    )
    size = available.size
    count = (
        int(np.clip(2**14 // size, _FEWEST_STARTS, _MOST_STARTS))
        if starts is None
        else as_count(starts, "starts")
    )
    lanes = int(np.clip(CHUNK // (size * stage.work), 1, _MOST_LANES)) if size <= MOST_DENSE else 1
    states, behaviours, hits, searches = list[State](), list[np.ndarray](), list[int](), 0

    def run(rows: np.ndarray, hold: bool = True) -> None:
        nonlocal searches
        searches += len(rows)
        for first in range(0, len(rows), lanes):
            group = rows[np.minimum(first + np.arange(lanes), len(rows) - 1)]
            root, probabilities = jax.device_get(_newton_from(stage, group, np.bool_(hold)))
            for lane in np.flatnonzero(root.converged[: len(rows) - first]):
                same = [np.abs(each - probabilities[lane]).max() <= _SAME for each in behaviours]
                if not any(same):
                    states.append(root.value[lane])
                    behaviours.append(probabilities[lane])
                    hits.append(0)
                hits[[*same, True].index(True)] += 1

    # The expected maximum of the shocks is their natural unit.
    unit = float(stage.shocks.choose(jnp.zeros((len(available), 1))).expected_maximum[0])
    draws = _random_values(rng, stage, count + -(-count // _STARTS_PER_HOMOTOPY)) * unit * available
    with one_blas_thread(0):
        run(np.concatenate([np.zeros((1, size)), draws[1:count].reshape(-1, size)]))
        run(np.zeros((1, size)), hold=False)
        run(
            np.array(
                [roots.traced(stage, stage.choice(each.ravel()).probabilities) for each in draws[count:]]
            )
        )
        known = 0
        for _ in range(_MOST_ROUNDS):
            pairs = [pair for pair in combinations(range(len(states)), 2) if pair[1] >= known][:count]
            if not pairs:
                break
            known, shares = len(states), (0.25, 0.5, 0.75)
            run(np.array([t * states[one] + (1 - t) * states[other] for one, other in pairs for t in shares]))
    return states, hits, searches


def _random_values(
    rng: np.random.Generator, stage: Stage, count: int
) -> Float[np.ndarray, "count actions situations"]:
    """Each player's taste for an action in all states, plus one in each state, both on scales from 0.1 to 5."""
    situations = stage.situations
    shape = (count, len(situations.available), situations.solved_players)
    scales = 0.1 * 50 ** rng.uniform(size=(2, count, 1, 1, 1))
    by_state = rng.normal(size=(*shape, situations.count // shape[2]))
    return (scales[0] * rng.normal(size=(*shape, 1)) + scales[1] * by_state).reshape(*shape[:2], -1)


def _search_lanes(stage: Stage, starts: Float[Array, "lanes state"], hold: Any) -> tuple[Root, Array]:
    def one(start: State) -> tuple[Root, Array]:
        root = roots.newton(stage, settle(stage, start, hold))
        return root, stage.choice(root.value).probabilities

    return jax.vmap(one)(starts) if len(starts) > 1 else jax.tree.map(lambda each: each[None], one(starts[0]))


_newton_from: Callable[..., Any] = jax.jit(with_small_batches(_search_lanes, ()))
