"""What the estimators of a dynamic model share: the model, and choices counted by state."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.data import Counts, Panel
from ddcjax.dynamic.choice_model import ChoiceModel
from ddcjax.dynamic.equations import State
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.solution import require_model
from ddcjax.dynamic.transitions.comparison import compare_with_panel
from ddcjax.dynamic.transitions.estimated import EstimatedTransitions
from ddcjax.errors import InputError
from ddcjax.estimation.covariance import CHOICES, MOVES, Sample
from ddcjax.estimation.problem import AbstractProblem, estimated_transitions
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import Function, HostOnly, Stamped, stamp
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.bellman.choice import sum_over_actions


def log_likelihood(
    counts: Float[Array, "states actions"], log_probabilities: Float[Array, "actions states"]
) -> Array:
    """The log-likelihood of counted choices. An action that is never chosen may be impossible."""
    return sum_over_actions(
        counts.T * jnp.where(jnp.isneginf(log_probabilities) & (counts.T == 0), 0, log_probabilities)
    ).sum()


class ModelProblem(AbstractProblem):
    """An estimator of a dynamic model from counted observations. `source` holds their `Sample`."""

    # The name of `counts` among the statistics.
    counted: ClassVar[str] = CHOICES

    model: Any
    counts: Float[Array, "*table"]
    source: HostOnly

    def statistics(self) -> dict[str, Array]:
        moves: Any = estimated_transitions(self.model)
        return {self.counted: self.counts} | ({} if moves is None else {MOVES: moves.counts})

    def with_statistics(self, statistics: dict[str, Array]) -> Self:
        problem = eqx.tree_at(lambda each: each.counts, self, statistics[self.counted])
        if MOVES not in statistics:
            return problem
        return eqx.tree_at(lambda each: each.model.transitions.counts, problem, statistics[MOVES])

    def sample(self) -> Sample | None:
        return self.source.value

    def estimated_transitions(self) -> EstimatedTransitions | None:
        return estimated_transitions(self.model)

    def covariance_kinds(self) -> tuple[str, ...]:
        return ("hessian",) if (sample := self.sample()) is None else sample.error_kinds(self.counted)

    def at_start(self, visits: np.ndarray) -> np.ndarray:
        """Visits by state, without those after the first age if there is a horizon."""
        return visits * (self.model.state_columns()[0] == 0) if self.model.horizon else visits

    def check_fixed(self, name: str, values: np.ndarray) -> None:
        self.model.check_values(name, values)

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        return self.model.natural_bounds()


class ChoiceProblem(ModelProblem):
    """An estimator of `model` from a `Panel`, or from counts by (state, action)."""

    # Whether it needs no more of a model than a `ChoiceModel` gives, and so takes a game.
    takes_games: ClassVar[bool] = False

    def __init__(self, model: ChoiceModel, data: Any) -> None:
        require_model(model)
        if not isinstance(model, ChoiceModel if self.takes_games else Model):
            raise InputError(
                f"{type(self).__name__} takes the model of one agent. For a game, use NFXP, MPEC, CCP, NPL or EPL."
            )
        self.check_kind(model, data)
        self.model = model = _known_if_uncounted(model) if isinstance(model, Model) else model
        shape = (model.n_situations, len(model.actions))
        if isinstance(data, Panel):
            panel, labels, data = data, data.unit_labels, model.count_choices(data)
            if isinstance(model, Model):
                compare_with_panel(model, model.numbered(panel))
        elif isinstance(data, str) or hasattr(data, "columns"):
            raise InputError(
                "The data must be a Panel or a table of counts. Read a file or a frame with read_panel."
            )
        else:
            labels, data = (
                None,
                data if isinstance(data, Counts) else model.by_situation(data, "The counts", True),
            )
        if is_traced(data):
            self.counts, self.source = jnp.asarray(data), HostOnly()
        else:
            counts = (data if isinstance(data, Counts) else Counts(data)).for_actions(model.actions)
            if not counts.total.any():
                raise InputError("The data hold no choices.")
            self.counts, self.source = counts.total, HostOnly(_sample(model, counts, labels))  # type: ignore[assignment]
        if self.counts.shape != shape:
            raise InputError(
                f"The counts must have the shape (states, actions) = {shape}, not {self.counts.shape}."
            )
        if model.has_rivals:
            # Of a game's equilibria, the one to look for is that nearest the data.
            self.model = model.believing(_shares(self.counts, model.available_at({})))

    def check_kind(self, model: ChoiceModel, data: Any) -> None:
        """Raise if the counts of choices would lose something that the model reads."""
        if isinstance(model, Model) and model.prefers_rows:
            model.require_standard(type(self).__name__)
        if (
            isinstance(model, Model)
            and model.reads_covariates
            and isinstance(data, Panel)
            and data.covariates
        ):
            raise InputError(
                f"{type(self).__name__} cannot take covariates by unit. Use NFXP, or read the panel without them."
            )

    def at_estimate(self, params: Params, state: State) -> Self:
        root = self.model_state(params, state) if self.model.has_rivals else None
        return (
            self
            if root is None
            else eqx.tree_at(lambda each: each.model, self, self.model.at_root(params, root))
        )

    def covariance_kinds(self) -> tuple[str, ...]:
        return self._clustered_first(super().covariance_kinds())

    def _clustered_first(self, kinds: tuple[str, ...]) -> tuple[str, ...]:
        """The players of one market share whatever the game leaves out."""
        return tuple(sorted(kinds, key=lambda each: each != "cluster" or not self.model.has_rivals))

    def count_panel(self, state: Array, choice: Array) -> dict[str, Array]:
        """The statistics of a simulated panel, given by (unit, period). The state is -1 after a unit ends."""
        tables = self.statistics()
        cells = {CHOICES: self.model.cells(state, choice)}
        if MOVES in tables:
            estimate, size = self.estimated_transitions(), self.model.n_states
            now, action, following = state[:, :-1], choice[:, :-1], state[:, 1:]
            # With no estimate to say otherwise, moves are counted by (action, state, next state).
            moves = (
                estimate.outcome(now, action, following)
                if estimate
                else (action * size + now) * size + following
            )
            cells[MOVES] = jnp.where(following >= 0, moves, -1)
        flat = {name: jnp.bincount(cells[name].ravel() + 1, length=tables[name].size + 1) for name in cells}
        return {name: each[1:].reshape(tables[name].shape).astype(float) for name, each in flat.items()}

    def dynamic_model(self) -> ChoiceModel:
        return self.model

    def state_visits(self, params: Params, state: Array) -> np.ndarray:
        if is_traced(self.counts):
            return super().state_visits(params, state)
        return self.at_start(self.model.visits_in(np.asarray(self.counts)))

    def check(self, params: Params) -> None:
        available = _evaluated(self.model, params).check(params)
        if available is None or is_traced(self.counts):
            return
        impossible = (np.asarray(self.counts) > 0) & ~available
        if impossible.any():
            state, action = np.argwhere(impossible)[0]
            raise InputError(
                f"The data choose {self.model.actions[action]!r} in {self.model.state_name(state)}, where it is "
                "not available (its utility is -inf). Correct the data or the utility."
            )

    def notes(self, fit: Any) -> list[str]:
        notes = [f"{np.sum(self.counts):,.10g} choices."]
        if "two-step" in self.covariance_kinds() and fit.errors in ("hessian", "opg"):
            notes.append(
                "These errors take the transitions as known; 'two-step' and 'sandwich' errors do not."
            )
        return notes


def _shares(counts: Float[Array, "situations actions"], available: Any) -> Float[Array, "actions situations"]:
    """The logs of the observed shares, with one more choice in each situation, split as in the whole sample."""
    pooled = jnp.where(available, counts.sum(axis=0)[:, None] + 1, 0)
    smoothed = counts.T + pooled / pooled.sum(axis=0)
    return jnp.log(jnp.where(available, smoothed / smoothed.sum(axis=0), 0))


def _known_if_uncounted(model: Model) -> Model:
    """Transitions made from probabilities carry no sample size, so they count as known."""
    transitions = model.transitions
    if not isinstance(transitions, EstimatedTransitions) or is_traced(transitions):
        return model
    counts, source = np.asarray(transitions.counts), transitions.source.value
    totals = counts.sum(axis=-1)
    are_shares = np.all((totals == 0) | (np.abs(totals - 1) < 0.01)) and np.any(counts % 1)
    has_units = source is not None and source[0].by_unit is not None
    return model.replace(transitions=transitions.operators()) if are_shares and not has_units else model


def _sample(model: ChoiceModel, choices: Counts, labels: Any) -> Sample:
    transitions = estimated_transitions(model)
    if transitions is None or transitions.source.value is None:
        return Sample({CHOICES: choices})
    moves, their_labels = transitions.source.value
    same_labels = labels is None or their_labels is None or np.array_equal(labels, their_labels)
    return joined_sample(choices, moves, same_labels)


def joined_sample(choices: Counts, moves: Counts, same_labels: bool = True) -> Sample:
    """Both tables. The moves are tied to the choices unit by unit only if the units are the same."""
    sizes = [None if table.by_unit is None else table.by_unit.shape[0] for table in (moves, choices)]
    if sizes[0] != sizes[1] or not same_labels:
        moves = Counts(moves.total, squared=moves.squared)
    return Sample({CHOICES: choices, MOVES: moves})


def _evaluated(model: ChoiceModel, params: Params) -> ChoiceModel:
    """The model with its utility computed by one small program. Each operation alone would compile its own."""
    if is_traced((model, params)) or not isinstance(model, Model):
        return model
    results = []

    def probe(utility: Function, at: Params) -> Any:
        results.append(utility(at))
        return results[0] if eqx.is_array(results[0]) else None

    stamped = stamp(model.utility, probe, params)
    if not eqx.is_array(results[0]):
        return model
    values = jax.device_get(_utility_at(stamped, params))
    return model.replace(utility=Function(lambda _: values, "utility"))


@compiled()
def _utility_at(utility: Stamped[Function], params: Params) -> Array:
    return utility.open()(params)
