"""The likelihood of a dynamic model row by row: for outcomes, shocks that are not additive, and covariates by unit."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from ddcjax.data import Counts, Panel
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.observed import Observed
from ddcjax.dynamic.population import Groups, MixtureModel, Shares
from ddcjax.dynamic.simulation import simulate_members
from ddcjax.errors import InputError
from ddcjax.estimation.choice_problem import ModelProblem
from ddcjax.estimation.covariance import ROWS, Sample
from ddcjax.estimation.fit import stamp_problem
from ddcjax.estimation.likelihood.quasi_newton import approach
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.search import Outcome, Settings
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import HostOnly, digest
from ddcjax_kernels.arrays import is_traced

_ROUGH: Any = 1e-3


def needs_rows(model: Any, data: Any) -> bool:
    """Whether a table of counts would lose something that the model reads."""
    if not isinstance(model, Model):
        return False
    return model.prefers_rows or (
        model.reads_covariates and isinstance(data, Panel) and bool(data.covariates)
    )


class ByRow(ModelProblem):
    """What `NFXP` becomes where `needs_rows`. The model is solved once for each distinct set of covariates."""

    likelihood: ClassVar[bool] = True
    shortcuts = ("plain errors",)
    counted: ClassVar[str] = ROWS

    rows: Observed
    #: Each row's group, and for a mixture its unit.
    group: Int[Array, " rows"]
    unit: Int[Array, " rows"]
    population: MixtureModel | None
    panel: HostOnly

    def __init__(self, model: Model, panel: Panel) -> None:
        groups, of_unit = self._read(model, panel)
        weights = np.ones(len(panel)) if panel.weight is None else panel.weight
        self._count(weights, panel.unit, panel.weight is not None)
        shares = Shares(
            None, np.bincount(of_unit, weights[panel.unit_starts[:-1]]), np.arange(of_unit.max() + 1)
        )
        self.population = None if groups is None else MixtureModel(model, (), 1, shares, groups)

    def _read(self, model: Model, panel: Panel) -> tuple[Groups | None, Int[np.ndarray, " units"]]:
        if not isinstance(panel, Panel):
            raise InputError("This model's likelihood is taken row by row. Give a Panel, not counts.")
        model.check_outcomes(panel)
        model.check_panel(numbered := model.numbered(panel))
        groups, of_unit = Groups.of(panel.unit_covariates if model.reads_covariates else {}, panel.n_units)
        seen = {name: panel.outcomes[name] for name in model.outcome_names}
        self.model, self.panel = model, HostOnly(panel)
        self.rows = Observed(numbered.state, panel.choice_codes(model.actions), seen)  # type: ignore[arg-type]
        self.group, self.unit = of_unit[panel.unit], panel.unit  # type: ignore[assignment]
        return groups, of_unit

    def _count(self, weights: np.ndarray, units: np.ndarray, is_weighted: bool) -> None:
        by_unit = scipy.sparse.csr_array((weights, (units, np.arange(len(units)))))
        counts = Counts(weights, by_unit, weights**2 if is_weighted else None)
        columns = {"rows": digest(self.rows, self.panel.value.covariates)}
        self.counts, self.source = counts.total, HostOnly(Sample({ROWS: counts}, (ROWS,), columns))  # type: ignore[assignment]

    def name(self) -> str:
        return "NFXP"

    def dynamic_model(self) -> Any:
        return self.population or self.model

    def estimated_transitions(self) -> None:
        return None

    def statistics(self) -> dict[str, Array]:
        return {ROWS: self.counts}

    def observations(self) -> Any:
        return self.counts, self.rows, self.group, self.population and self.population.groups

    def equations(self) -> Equations:
        return self.dynamic_model().equations()

    def model_state(self, params: Params, state: State) -> State:
        return state

    def row_logs(self, params: Params, state: State) -> Float[Array, "types rows"]:
        if (population := self.population) is None:
            table = self.model.row_table(params, state)
            return self.model.row_log_likelihoods(params, table[:, self.rows.state], self.rows, {})[None]
        tables = population.map(lambda model, *at: model.row_table(*at), params, state)
        tables = tables.reshape(population.types, -1, *tables.shape[1:])
        covariates = {} if population.groups is None else population.groups.of_rows(self.group)

        def of_type(index: Array, table: Array) -> Array:
            entries = table[self.group, :, self.rows.state].T
            return self.model.row_log_likelihoods(
                population.of_type(params, index), entries, self.rows, covariates
            )

        return jax.vmap(of_type)(jnp.arange(population.types), tables)

    def cell_logs(self, params: Params, state: State) -> Float[Array, " cells"]:
        """The log-likelihood of each thing that is counted."""
        return self.row_logs(params, state)[0]

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        logs = self.cell_logs(params, state)
        return -self.counts @ jnp.where(jnp.isneginf(logs) & (self.counts == 0), 0, logs)

    def approached(self, layout: Layout, start: Point, settings: Settings) -> Point:
        """Over draws the exact Hessian is dear, so gradients go most of the way: first those of a rougher model."""
        if not self.model.is_simulated or is_traced((self, start)):
            return start
        (start, settings), curvature = jax.device_get((start, settings)), None
        if (rough := self.model.cheaper(len(self.group) // (int(np.max(self.group)) + 1))) is not None:
            stamped = stamp_problem(self._with_model(rough), layout.params(start))
            start, curvature = approach(stamped, layout, start, settings._replace(tolerance=_ROUGH))
        return approach(stamp_problem(self, layout.params(start)), layout, start, settings, curvature)[0]

    def best_search(
        self, run: Callable[[Point], Outcome], layout: Layout, start: Point, settings: Settings
    ) -> tuple[Outcome, "ByRow"]:
        return run(self.approached(layout, start, settings)), self

    def _row_weights(self, params: Params, state: State) -> Float[np.ndarray, "types rows"]:
        return np.asarray(self.counts)[None]

    def state_visits(self, params: Params, state: State) -> np.ndarray:
        if is_traced(self):
            return super().state_visits(params, state)
        size, groups = self.model.n_states, int(np.max(self.group)) + 1
        cells = np.asarray(self.group) * size + self.rows.state
        visits = np.array(
            [np.bincount(cells, each, groups * size) for each in self._row_weights(params, state)]
        )
        return self.at_start(visits.reshape(-1, size) if self.population else visits[0])

    def check(self, params: Params) -> None:
        self.dynamic_model().check(params)

    def diagnose(self, params: Params, state: State) -> None:
        logs = np.asarray(self.row_logs(params, self.equations().solve(params))).max(axis=0)
        if (bad := ~np.isfinite(logs)).any() and not bad.all():
            raise InputError(
                f"At the starting values the log-likelihood of {self.panel.value.locate(int(bad.argmax()))} is "
                f"{logs[bad.argmax()]} ({bad.sum():,} such rows). Correct the row, or change the start."
            )

    def on(self, panel: Panel) -> "ByRow":
        """The same estimator on another panel."""
        return ByRow(self.model, panel)

    def simulated(self, params: Params, units: int, periods: int, initial: Any, seed: int) -> "ByRow":
        population = self.population or MixtureModel(self.model, (), 1, Shares(None, np.ones(1)))
        return self.on(simulate_members(population, params, units, periods, seed, initial))

    def with_other_draws(self, seed: int) -> "ByRow | None":
        return self._with_model(self.model.reseeded(seed)) if self.model.is_simulated else None

    def _with_model(self, model: Model) -> "ByRow":
        problem = eqx.tree_at(lambda each: each.model, self, model)
        return (
            problem
            if self.population is None
            else eqx.tree_at(lambda each: each.population.model, problem, model)
        )

    def notes(self, fit: Any) -> list[str]:
        panel, groups = self.panel.value, int(np.max(self.group)) + 1
        seen = [f"{np.isfinite(each).sum():,} values of {name}" for name, each in self.rows.outcomes.items()]
        parts = [
            f"{len(panel):,} choices by {panel.n_units:,} units",
            *seen,
            *[f"{groups:,} sets of covariates"] * (groups > 1),
        ]
        simulated = [
            "The errors leave out the draws' noise (see simulation_error) and bias (try more draws)."
        ]
        return ["; ".join(parts) + ".", *simulated * self.model.is_simulated]
