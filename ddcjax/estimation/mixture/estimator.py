"""Maximum likelihood for a finite mixture of unobserved types."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ddcjax.data import Panel
from ddcjax.dynamic.counterfactual import Target
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.population import LOGITS, AcrossTypes, MixtureModel, Shares, log_shares
from ddcjax.errors import InputError, require_known
from ddcjax.estimation.choice_problem import ModelProblem
from ddcjax.estimation.covariance import Sample
from ddcjax.estimation.likelihood.by_row import needs_rows
from ddcjax.estimation.likelihood.nfxp import NFXP
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.mixture.by_row import MixtureByRow, Typing
from ddcjax.estimation.mixture.histories import Histories, tabulate
from ddcjax.estimation.mixture.posterior import posterior
from ddcjax.estimation.mixture.search import best_of_starts, describe_starts, em_then_newton
from ddcjax.estimation.search import Outcome, Settings
from ddcjax.estimation.two_step.first_stage import state_features
from ddcjax.runtime.packing import Params, as_count
from ddcjax.runtime.tracing import HostOnly
from ddcjax_kernels.bellman.stationary import stationary

_INITIAL = {
    "independent": "A unit's first state is taken to be independent of its type.",
    "stationary": "A unit's first state is drawn from its type's stationary distribution.",
    "conditional": "The shares depend on a unit's first state, through a logit in its features.",
}
# The log-probability of what a type never does. Unlike -inf, it can be multiplied by a count of zero.
_IMPOSSIBLE = -1e100


class _Record(NamedTuple):
    """What only the host needs, besides the sample."""

    choices: np.ndarray
    of_unit: np.ndarray
    unit_labels: np.ndarray
    starts: int
    seed: int
    # The criterion that each start reached, or NaN where it did not converge.
    reached: tuple[float, ...] = ()


class Mixture(ModelProblem):
    """Units belong for ever to one of a few unobserved types, which differ in some parameters.

    In `estimate`, give each varying parameter one value per type, or one number to be spread out. The
    shares enter as the parameter "share_logits", the log-odds of each type against type 0, which needs no
    start. The search runs EM and then Newton's method, from several starts.

    Args:
        model: The model of one type. Its transitions must be the same for all.
        panel: The data. Totals will not do, because the types show in whole histories.
        varying: The names of the parameters that differ by type.
        types: The number of types.
        initial: What a unit's first state says about its type. "independent": nothing, as when units are
            seen from birth. "stationary": it is a draw from the type's long-run distribution. An array
            of features with one row per state: the shares are a logit in the features of the first state.
        shares_by: The names of covariates on which the shares depend too, as further features of that logit.
        starts: The number of starts. The first is yours, and the others are drawn around it.
        seed: The seed of those draws.
    """

    likelihood: ClassVar[bool] = True
    own_algorithm: ClassVar[bool] = True
    shortcuts = ("plain errors",)
    # A whole history is one observation, as a choice is in other likelihoods.
    counted: ClassVar[str] = "histories"

    histories: Histories
    population: Shares
    record: HostOnly
    # The estimator that takes over, if counts of choices will not do.
    by_row: HostOnly | None
    varying: tuple[str, ...] = eqx.field(static=True)
    types: int = eqx.field(static=True)
    initial: str = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        panel: Panel,
        varying: Sequence[str] | str,
        *,
        types: int = 2,
        initial: Any = "independent",
        shares_by: Sequence[str] | str = (),
        starts: int = 8,
        seed: int = 0,
    ) -> None:
        if not isinstance(panel, Panel):
            raise InputError(
                f"A mixture needs each unit's history: give a Panel, not a {type(panel).__name__}."
            )
        names = (varying,) if isinstance(varying, str) else varying
        if (
            not isinstance(names, list | tuple)
            or not names
            or not all(isinstance(each, str) for each in names)
        ):
            raise InputError(f"varying must name the parameters that differ by type, not be {varying!r:.60}.")
        self.varying, self.types = tuple(dict.fromkeys(names)), as_count(types, "types", least=2)
        starts, seed = as_count(starts, "starts"), as_count(seed, "seed", least=0)
        if not isinstance(model, Model):
            raise InputError(f"Mixture takes the model of one agent, not a {type(model).__name__}.")
        pooled, features = NFXP(model, panel), None
        if isinstance(initial, str):
            require_known(initial, ("independent", "stationary"), "treatment of initial conditions")
        else:
            features = np.insert(state_features(initial, model.n_states, "initial"), 0, 1, axis=1)
        self.model, self.initial = pooled.model, initial if features is None else "conditional"
        found = tabulate(model.numbered(panel), model.n_states, model.actions)
        self.histories, self.counts = found.histories, found.counts.total  # type: ignore[assignment]
        self.population = Shares(features, found.first_states)  # type: ignore[arg-type]
        shares_by, self.by_row = (shares_by,) if isinstance(shares_by, str) else tuple(shares_by), None
        if shares_by or needs_rows(model, panel):
            if self.initial == "stationary":
                raise InputError(
                    "With outcomes or covariates, give initial features of the first state, or leave it out."
                )
            by_row = MixtureByRow(
                model, panel, Typing(self.varying, self.types, features, shares_by, starts, seed)
            )
            self.by_row, self.population = HostOnly(by_row), by_row.shares()
        first_stages = {
            name: each for name, each in pooled.source.value.tables.items() if name != pooled.counted
        }
        self.source = HostOnly(Sample({self.counted: found.counts} | first_stages, (self.counted,)))
        self.record = HostOnly(
            _Record(np.asarray(pooled.counts), found.of_unit, panel.unit_labels, starts, seed)
        )

    # What the user asks of a mixture.

    def shares(self) -> Shares:
        """A target: each type's share of the population."""
        return self.population

    def by_type(self, target: Target) -> Target:
        """A target: a counterfactual's quantity for each type. The change sees arrays with the types first."""
        return AcrossTypes(target, None)

    def average(self, target: Target) -> Target:
        """A target: the mean of a counterfactual's quantity over the types, weighted by their shares."""
        return AcrossTypes(target, self.population)

    posterior = staticmethod(posterior)

    # The likelihood.

    def equations(self) -> Equations:
        return self.dynamic_model().equations()

    def cell_logs(self, params: Params, state: State) -> Float[Array, "types cells"]:
        """What each choice, and then each first state, adds to the log-probability of a history and a type."""

        def of_type(model: Model, own: Params, row: State) -> tuple[Array, Array]:
            choice, first = model.choice(own, row), jnp.zeros(self.model.n_states)
            if self.initial == "stationary":
                first = jnp.log(jnp.maximum(stationary(model.operators(own), choice.probabilities), 1e-100))
            logs = choice.log_probabilities.T.ravel()
            return jnp.where(jnp.isneginf(logs), _IMPOSSIBLE, logs), first

        choices, first = self.dynamic_model().map(of_type, params, state)
        return jnp.concatenate(
            [choices, first + log_shares(params[LOGITS], self.population.features)], axis=1
        )

    def joint_logs(self, params: Params, state: State) -> Float[Array, "types histories"]:
        return self.histories.sums(self.cell_logs(params, state))

    def total(self, cell_logs: Float[Array, "types cells"]) -> Float[Array, ""]:
        """The log-likelihood. Its gradient is each type's expected count in each cell, which is EM's E-step."""
        return self.counts @ logsumexp(self.histories.sums(cell_logs), axis=0)

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        return -self.total(self.cell_logs(params, state))

    def search(self, layout: Layout, start: Point, settings: Settings) -> Outcome:
        return em_then_newton(self, layout, start, settings)

    def best_search(
        self, run: Callable[[Point], Outcome], layout: Layout, start: Point, settings: Settings
    ) -> tuple[Outcome, "Mixture"]:
        record = self.record.value
        draws = np.random.default_rng(record.seed).standard_normal((record.starts, layout.free.size))
        best, reached = best_of_starts(self, draws, start, settings, layout, run)
        return best, eqx.tree_at(lambda each: each.record, self, HostOnly(record._replace(reached=reached)))

    def unobserved_types(self) -> int:
        return self.types

    def dynamic_model(self) -> MixtureModel:  # type: ignore[override]
        return MixtureModel(self.model, self.varying, self.types, self.population)

    def model_state(self, params: Params, state: State) -> State:
        return state

    def state_visits(self, params: Params, state: State) -> Float[np.ndarray, "types states"]:
        """Each unit's rows count for a type by its posterior probability."""
        expected = np.asarray(jax.grad(self.total)(self.cell_logs(params, state)))[:, : -self.model.n_states]
        return self.at_start(expected.reshape(self.types, self.model.n_states, -1).sum(axis=2))

    # Starts and checks.

    def prepared(self, start: Params, fixed: Params) -> tuple[Any, Params]:
        if self.by_row is not None:
            return self.by_row.value.prepared(start, fixed)
        return self, self.dynamic_model().started(start, fixed, self.natural_bounds())

    def check_fixed(self, name: str, values: np.ndarray) -> None:
        self.model.check_values(name.partition("[")[0], values)

    def check(self, params: Params) -> None:
        types = self.dynamic_model()
        available = types.check(params)
        if available is None:
            return
        first = types.check_long_run(params) if self.initial == "stationary" else None
        first = np.ones(available.shape[:2], bool) if first is None else first
        excluded = ~np.concatenate([available.reshape(self.types, -1), first], axis=1)
        impossible = np.asarray(self.histories.sums(excluded * 1.0)).min(axis=0) > 0
        if impossible.any():
            record = self.record.value
            raise InputError(
                f"No type can have the history of unit {record.unit_labels[impossible[record.of_unit].argmax()]}: it "
                "makes a choice that is not available, or starts in a state that has no long-run probability. "
                "Correct the data or the utility, or change initial=."
            )

    def notes(self, fit: Any) -> list[str]:
        record = self.record.value
        shares = ", ".join(f"{share:.4f}" for share in jax.device_get(self.population(fit.all_params)))
        notes = [
            f"{record.choices.sum():,.10g} choices by {len(record.of_unit):,} units. Shares of the types: {shares}.",
            _INITIAL[self.initial],
            describe_starts(record.reached),
        ]
        known = "two-step" in self.covariance_kinds() and fit.errors in ("hessian", "opg")
        return notes + ["These errors take the transitions as known; 'two-step' errors do not."] * known
