"""Full-information maximum likelihood: choices and moves of the state together."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.data import Counts, Panel
from ddcjax.dynamic.equations import State
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.transitions.estimated import EstimatedTransitions
from ddcjax.errors import InputError
from ddcjax.estimation.choice_problem import joined_sample
from ddcjax.estimation.covariance import CHOICES, MOVES, Sample
from ddcjax.estimation.likelihood.nfxp import NFXP
from ddcjax.runtime.packing import Params, as_numbers
from ddcjax.runtime.tracing import Function, HostOnly
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.linalg.operators import Operator

Moves = Float[Array, "*conditions outcomes"]

NAME = "transitions"
# The Hessian takes one table of moves for each probability that is estimated.
_MOST_ENTRIES = 2**26
_LISTED = 6


class _Shares(eqx.Module):
    """Estimated transitions as a function of the parameter "transitions".

    That parameter holds the probabilities of the flat `cells`. The commonest cell of each row takes the
    `rest`, so that only a listed probability can come near zero, where a bound holds it.
    """

    estimate: EstimatedTransitions
    cells: Int[Array, " cells"]
    rest: Bool[Array, "rows outcomes"]
    # The row whose probabilities each row takes. It is its own, unless the estimate pools several.
    leader: Int[Array, " rows"]

    def __init__(self, estimate: EstimatedTransitions) -> None:
        self.estimate = estimate
        # A finite horizon wraps the estimate that its ages share.
        self.leader = getattr(estimate, "pooled", estimate).leading_rows()  # type: ignore[assignment]
        counts = self.pooled(estimate.counts)
        self.rest = (counts > 0) & (np.arange(counts.shape[1]) == counts.argmax(axis=1)[:, None])
        self.cells = np.flatnonzero((counts > 0) & ~self.rest)  # type: ignore[assignment]

    def pooled(self, counts: Any) -> Float[np.ndarray, "rows outcomes"]:
        total = np.zeros((len(self.leader), counts.shape[-1]))
        np.add.at(total, self.leader, np.reshape(counts, total.shape))
        return total

    def table(self, params: Params) -> Moves:
        listed = jnp.zeros(self.rest.size).at[self.cells].set(params[NAME]).reshape(self.rest.shape)
        rows = listed + self.rest * (1 - listed.sum(axis=1, keepdims=True))
        return rows[self.leader].reshape(self.estimate.counts.shape)

    def __call__(self, params: Params) -> tuple[Operator, ...]:
        return self.estimate.with_counts(self.table(params)).operators()


class FullLikelihood(NFXP):
    """Maximise the likelihood of the choices and of the state's moves together, as in Rust (1987).

    Args:
        model: A model whose transitions are either estimated, by `ddcjax.transitions`, or a function of
            the parameters. Estimated probabilities become the parameter "transitions", which needs no start.
        data: A `Panel`, or counts by (state, action).
        moves: Counts by (action, state, next state), if the transitions are a function and `data` is
            not a panel.
    """

    shortcuts = ("plain errors",)

    takes_games = False

    moves: Moves

    def __init__(self, model: Model, data: Any, *, moves: Any = None) -> None:
        if isinstance(own := getattr(getattr(model, "transitions", None), "wrapped", None), _Shares):
            model = model.replace(transitions=own.estimate)  # It is the model of an earlier fit.
        super().__init__(model, data)
        transitions = self.model.transitions
        if is_traced((self.counts, transitions, moves)):
            raise InputError("FullLikelihood needs concrete counts. To vary the data, use bootstrap.")
        if isinstance(transitions, Function):
            observed = _observed_moves(model, data, moves)
            sample = joined_sample(self.source.value.choices, observed)
            self.moves, self.source = observed.total, HostOnly(sample)  # type: ignore[assignment]
            return
        if moves is not None:
            raise InputError("moves is for transitions that are a function of the parameters. Leave it out.")
        shares = _Shares(transitions) if isinstance(transitions, EstimatedTransitions) else None
        if shares is None or not len(shares.cells):
            raise InputError(
                "This model's transitions are known, so its full likelihood is NFXP's. Use NFXP, or estimate "
                "the transitions from counts with ddcjax.transitions.increments or frequencies."
            )
        if len(shares.cells) * shares.rest.size > _MOST_ENTRIES:
            raise InputError(
                f"These transitions have {len(shares.cells):,} free probabilities, too many to estimate jointly. "
                "Use NFXP with its 'two-step' errors, or write the transitions as a function of a few parameters."
            )
        self.moves, self.model = transitions.counts, model.replace(transitions=Function(shares, NAME))

    @property
    def _shares(self) -> _Shares | None:
        function = self.model.transitions.wrapped
        return function if isinstance(function, _Shares) else None

    def name(self) -> str:
        return "Full likelihood"

    def move_probabilities(self, params: Params) -> Moves:
        """The probability of each cell in the table of moves: by step, for `increments`."""
        if self._shares is not None:
            return self._shares.table(params)
        return jnp.stack([operator.as_matrix() for operator in self.model.operators(params)])

    def transition_parameter(self, table: Any) -> Float[np.ndarray, " cells"]:
        """The value of the parameter "transitions" for a table of counts or probabilities of moves."""
        table, shares = as_numbers(table, "The table of moves"), self._shares
        if shares is None:
            raise InputError(
                "These transitions are a function of the model's own parameters, not of a table."
            )
        if table.shape != self.moves.shape:
            raise InputError(f"The table of moves must have the shape {self.moves.shape}, not {table.shape}.")
        rows = shares.pooled(table)
        return rows.ravel()[shares.cells] / rows.sum(axis=1)[shares.cells // rows.shape[1]]

    def prepared(self, start: Params, fixed: Params) -> tuple["FullLikelihood", Params]:
        if self._shares is None:
            return self, start
        first_stage, given = self.transition_parameter(self.moves), start | fixed
        if NAME in given and given[NAME].shape != first_stage.shape:
            raise InputError(
                f"FullLikelihood uses the name {NAME!r} for {len(first_stage)} transition probabilities. "
                "Rename your parameter, or leave it out."
            )
        return self, start if NAME in given else start | {NAME: first_stage}

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        return super().natural_bounds() | ({} if self._shares is None else {NAME: (0.0, 1.0)})

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        seen = jnp.where(self.moves > 0, self.move_probabilities(params), 1)
        return super().criterion(params, state) - jnp.sum(self.moves * jnp.log(seen))

    def statistics(self) -> dict[str, Array]:
        return {CHOICES: self.counts, MOVES: self.moves}

    def with_statistics(self, statistics: dict[str, Array]) -> "FullLikelihood":
        tables = statistics[CHOICES], statistics.get(MOVES, self.moves)
        return eqx.tree_at(lambda each: (each.counts, each.moves), self, tables)

    def sample(self) -> Sample | None:
        return self.source.value and Sample(self.source.value.tables, (CHOICES, MOVES))

    def estimated_transitions(self) -> EstimatedTransitions | None:
        return None if self._shares is None else self._shares.estimate

    def check(self, params: Params) -> None:
        super().check(params)
        if self._shares is not None or is_traced(probabilities := self.move_probabilities(params)):
            return
        impossible = (self.moves > 0) & (np.asarray(probabilities) <= 0)
        if impossible.any():
            action, state, following = np.argwhere(impossible)[0]
            raise InputError(
                f"The data move from state {state} to {following} after {self.model.actions[action]!r}, which has "
                "probability zero at the starting values. Correct the transitions, the data or the start."
            )

    def notes(self, fit: Any) -> list[str]:
        notes = [*super().notes(fit), f"{np.sum(self.moves):,.10g} moves."]
        if self._shares is None:
            return notes
        cells = np.transpose(np.unravel_index(self._shares.cells, self.moves.shape)).tolist()
        listed = ", ".join(map(str, cells[:_LISTED])) + ", ..." * (len(cells) > _LISTED)
        return [*notes, f"{NAME} holds the probabilities of the cells {listed} in the table of moves."]


def _observed_moves(model: Model, data: Any, moves: Any) -> Counts:
    """Counts by (action, state, next state)."""
    if (moves is None) != isinstance(data, Panel):
        raise InputError(
            "The moves of the state must come from one place: give a Panel, or counts of choices with moves=, "
            "the counts by (action, state, next state)."
        )
    if moves is None:
        moves = model.numbered(data).transition_counts(model.n_states, model.actions)
    moves = moves if isinstance(moves, Counts) else Counts(moves)
    shape = (len(model.actions), model.n_states, model.n_states)
    if moves.total.shape != shape:
        raise InputError(
            f"moves must have the shape (actions, states, states) = {shape}, not {moves.total.shape}."
        )
    if not moves.total.any():
        raise InputError("There is no move to count: no unit is seen in two consecutive periods. Use NFXP.")
    return moves
