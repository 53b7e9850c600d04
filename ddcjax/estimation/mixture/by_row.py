"""Unobserved types in a likelihood that is taken row by row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ddcjax.data import Panel
from ddcjax.dynamic.counterfactual import Target
from ddcjax.dynamic.equations import State
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.population import LOGITS, AcrossTypes, MixtureModel, Shares, log_shares
from ddcjax.errors import require_known
from ddcjax.estimation.likelihood.by_row import ByRow
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.mixture.histories import unit_weights
from ddcjax.estimation.mixture.posterior import posterior
from ddcjax.estimation.mixture.search import best_of_starts, describe_starts
from ddcjax.estimation.search import Outcome, Settings
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import HostOnly


class Typing(NamedTuple):
    """The options of a `Mixture`. `features` has a row for each state, or is None."""

    varying: tuple[str, ...]
    types: int
    features: np.ndarray | None
    shares_by: tuple[str, ...]
    starts: int
    seed: int


class _Record(NamedTuple):
    typing: Typing
    of_unit: np.ndarray
    unit_labels: np.ndarray
    reached: tuple[float, ...] = ()


class MixtureByRow(ByRow):
    """What `Mixture` becomes with outcomes, covariates or shocks that are not additive. It counts whole histories."""

    shortcuts = ("plain errors",)

    record: HostOnly
    varying: tuple[str, ...] = eqx.field(static=True)
    types: int = eqx.field(static=True)

    def __init__(self, model: Model, panel: Panel, typing: Typing) -> None:
        groups, of_unit = self._read(model, panel)
        weights, units = unit_weights(panel), np.arange(panel.n_units)
        self._count(weights, units, panel.weight is not None)
        for name in typing.shares_by:
            require_known(name, panel.covariates, "covariate in shares_by")
        first = np.asarray(self.rows.state)[panel.unit_starts[:-1]]
        columns = [np.ones(len(units)) if typing.features is None else typing.features[first]]
        features = np.column_stack(columns + [panel.unit_covariates[name] for name in typing.shares_by])
        shares = Shares(features if features.shape[1] > 1 else None, weights, of_unit)
        self.varying, self.types = typing.varying, typing.types
        self.population = MixtureModel(model, typing.varying, typing.types, shares, groups, typing.shares_by)
        self.record = HostOnly(_Record(typing, units, panel.unit_labels))

    def name(self) -> str:
        return "Mixture"

    def on(self, panel: Panel) -> "MixtureByRow":
        return MixtureByRow(self.model, panel, self.record.value.typing)

    def unobserved_types(self) -> int:
        return self.types

    def shares(self) -> Shares:
        return self.dynamic_model().shares

    def by_type(self, target: Target) -> Target:
        return AcrossTypes(target, None)

    def average(self, target: Target) -> Target:
        return AcrossTypes(target, self.shares())

    posterior = staticmethod(posterior)

    def prepared(self, start: Params, fixed: Params) -> tuple["MixtureByRow", Params]:
        return self, self.dynamic_model().started(start, fixed, self.natural_bounds())

    def joint_logs(self, params: Params, state: State) -> Float[Array, "types units"]:
        logs = jnp.maximum(self.row_logs(params, state), -1e100)
        by_unit = jax.ops.segment_sum(logs.T, self.unit, len(self.counts), indices_are_sorted=True).T
        return by_unit + log_shares(params[LOGITS], self.shares().features)

    def cell_logs(self, params: Params, state: State) -> Float[Array, " units"]:
        return logsumexp(self.joint_logs(params, state), axis=0)

    def _row_weights(self, params: Params, state: State) -> Float[np.ndarray, "types rows"]:
        return np.asarray(jax.nn.softmax(self.joint_logs(params, state), axis=0) * self.counts)[:, self.unit]

    def check_fixed(self, name: str, values: np.ndarray) -> None:
        self.model.check_values(name.partition("[")[0], values)

    def best_search(
        self, run: Callable[[Point], Outcome], layout: Layout, start: Point, settings: Settings
    ) -> tuple[Outcome, "MixtureByRow"]:
        record = self.record.value
        draws = np.random.default_rng(record.typing.seed).standard_normal(
            (record.typing.starts, layout.free.size)
        )

        def search(at: Point) -> Outcome:
            return run(self.approached(layout, at, settings))

        best, reached = best_of_starts(self, draws, start, settings, layout, search)  # type: ignore[arg-type]
        return best, eqx.tree_at(lambda each: each.record, self, HostOnly(record._replace(reached=reached)))

    def notes(self, fit: Any) -> list[str]:
        shares = ", ".join(f"{share:.4f}" for share in jax.device_get(self.shares()(fit.all_params)))
        return [
            *super().notes(fit),
            f"Shares of the types: {shares}.",
            describe_starts(self.record.value.reached),
        ]
