"""The analyses that a study file can ask for: their keys, their checks and their calls."""

import math
import tempfile
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

import ddcjax as dj
from ddcjax.data.limits import GRID_POINTS
from ddcjax.data.names import fold
from ddcjax.errors import InputError, require_known
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.results import Result
from ddcjax.runtime.storage.result_files import opened
from ddcjax.runtime.storage.writing import as_store_path, why_unwritable
from ddcjax.study.build import plugins
from ddcjax.study.build.assembly import Setup
from ddcjax.study.report.local_table import local_table, with_steps
from ddcjax.study.spec.schema import (
    Box,
    Count,
    Listed,
    Names,
    Number,
    NumberOrList,
    Numbers,
    Spec,
    shorthand,
    validated,
)
from ddcjax.study.spec.source import StudyFile


@dataclass(frozen=True)
class Context:
    """What every analysis runs with."""

    fit: dj.Fit
    targets: dict[str, Any]
    source: StudyFile
    executor: Executor | None
    progress: bool | None
    results: dict[str, Any]

    @property
    def batch(self) -> dict[str, Any]:
        return {"executor": self.executor, "progress": self.progress}

    def store(self, name: str | None) -> Any:
        return None if name is None else self.source.beside(name)


class AxisSpec(Spec):
    """The values of one parameter: listed, or evenly spaced."""

    values: Numbers | None = None
    first: Number | None = Field(None, alias="from")
    last: Number | None = Field(None, alias="to")
    points: Count = 101

    def size(self) -> int:
        if self.model_fields_set - {"points"} != {"first", "last"} and self.model_fields_set != {"values"}:
            raise InputError(
                "Give a list of values, or a range such as { from = 0, to = 0.99, points = 100 }."
            )
        return self.points if self.values is None else len(self.values)

    def numbers(self) -> np.ndarray:
        if self.values is not None:
            return np.array(self.values, float)
        assert self.first is not None and self.last is not None
        return np.linspace(self.first, self.last, self.points)


Seed = Annotated[int, Field(ge=0)]
Coverage = Annotated[Number, Field(gt=0, lt=1)]
AxisOrList = Annotated[AxisSpec, shorthand("values")]
GridSpec = dict[str, AxisOrList]


def _numbers(grid: GridSpec) -> dict[str, np.ndarray]:
    GRID_POINTS.check(math.prod(axis.size() for axis in grid.values()), "The grid")
    return {name: axis.numbers() for name, axis in grid.items()}


def _check_varied(setup: Setup, values: dict[str, Any]) -> None:
    for name, each in values.items():
        if name.partition("[")[0] in setup.estimated:
            raise InputError(f"{name!r} is estimated. Only a parameter under [fixed] can be varied.")
        Packing.of(setup.fixed).position(name, "fixed parameter")
        setup.problem.check_fixed(name, np.asarray(each))


def _dynamic_model(setup: Setup) -> dj.Model:
    if not isinstance(model := setup.problem.dynamic_model(), dj.Model):
        raise InputError(f"This analysis needs one dynamic model, and {setup.problem.name()} has none.")
    return model


class AnalysisSpec(Spec):
    kind: str = ""

    def check(self, setup: Setup) -> None:
        """Raise for whatever can be known to be wrong before estimating."""

    def run(self, context: Context) -> Result:
        raise NotImplementedError


class OfOneTarget(AnalysisSpec):
    target: str

    def check(self, setup: Setup) -> None:
        known = [*Packing.of(setup.estimated).labels, *setup.targets]
        if self.target.partition("[")[0] not in setup.targets:
            require_known(self.target, known, "target")
        if self.target in setup.arrays:
            raise InputError(
                f"{self.target!r} has many entries, and this analysis needs one number. Give that target a "
                "state, and for a probability also an action."
            )


class LocalSpec(AnalysisSpec):
    parameter: str = "beta"
    values: Numbers
    steps: Annotated[list[Number], Listed] = []

    def check(self, setup: Setup) -> None:
        _check_varied(setup, {self.parameter: with_steps(self.values, self.steps)})

    def run(self, context: Context) -> Result:
        return local_table(
            context.fit, self.parameter, self.values, self.steps, context.targets, **context.batch
        )


class SweepSpec(AnalysisSpec):
    grid: Annotated[GridSpec, Field(min_length=1)]
    store: str | None = None

    def check(self, setup: Setup) -> None:
        _check_varied(setup, _numbers(self.grid))

    def run(self, context: Context) -> Result:
        store = context.store(self.store)
        return dj.sweep(context.fit, _numbers(self.grid), context.targets, store=store, **context.batch)


class ProfileSpec(AnalysisSpec):
    parameter: str = "beta"
    values: AxisOrList | None = None
    level: Coverage = 0.95

    def _grid(self) -> np.ndarray | None:
        return None if self.values is None else _numbers({self.parameter: self.values})[self.parameter]

    def check(self, setup: Setup) -> None:
        if not setup.problem.likelihood:
            raise InputError(f"{setup.problem.name()} does not maximise a likelihood. Use a sweep.")
        Packing.of(setup.estimated | setup.fixed).position(self.parameter, "parameter")
        if (grid := self._grid()) is not None:
            setup.problem.check_fixed(self.parameter, grid)

    def run(self, context: Context) -> Result:
        return dj.profile_likelihood(context.fit, self.parameter, self._grid(), level=self.level)


def _check_box(setup: Setup, box: dict[str, list[float]], points: int | None = None) -> None:
    _check_varied(setup, box)
    GRID_POINTS.check(points or 0, "points")
    for name, (lower, upper) in box.items():
        if not lower < upper:
            raise InputError(f"The box of {name!r} must be [lower, upper], with the lower end first.")


class OverBox(AnalysisSpec):
    box: Box
    points: Count | None = None

    def check(self, setup: Setup) -> None:
        super().check(setup)
        _check_box(setup, self.box, self.points)


class IntervalBoundsSpec(OverBox):
    def run(self, context: Context) -> Result:
        return dj.interval_bounds(context.fit, self.box, context.targets, points=self.points, **context.batch)


class BreakdownSpec(OverBox, OfOneTarget):
    threshold: Number
    side: Literal["above", "below"] = "above"

    def check(self, setup: Setup) -> None:
        super().check(setup)
        if len(self.box) > 2:
            raise InputError("A breakdown frontier is found over one or two parameters.")

    def run(self, context: Context) -> Result:
        options = self.given("side", "points") | context.batch
        return dj.breakdown(
            context.fit, self.box, self.target, self.threshold, targets=context.targets, **options
        )


class BootstrapSpec(AnalysisSpec):
    replicates: Count = 1000
    seed: Seed = 0
    method: Literal["units", "parametric"] | None = None
    draws: Literal["host", "device"] = "host"
    grid: GridSpec = {}
    store: str | None = None

    def check(self, setup: Setup) -> None:
        grid = _numbers(self.grid)
        GRID_POINTS.check(self.replicates * math.prod(map(len, grid.values())), "The number of re-estimates")
        _check_varied(setup, grid)
        sample = setup.problem.sample() if isinstance(setup.problem, dj.estimation.ChoiceProblem) else None
        if self.method == "units" and sample is not None and sample.n_units is None:
            raise InputError(
                'These data are totals, so their units cannot be resampled. Use method = "parametric".'
            )

    def run(self, context: Context) -> Result:
        options = self.given("replicates", "seed", "method", "draws") | context.batch
        grid, store = _numbers(self.grid) or None, context.store(self.store)
        return dj.bootstrap(context.fit, context.targets, grid=grid, store=store, **options)


class WithShockKeys(AnalysisSpec):
    divergence: str = "hybrid"
    hold: Names = []
    form: Literal["full", "mpec"] = "full"
    normalise: Annotated[list[Literal["location", "scale", "covariance"]], Listed] = ["location", "scale"]
    invariance: Names = []
    least_probability: Number = 1e-3
    resolution: Annotated[Number, Field(gt=0)] = 1.0
    scrambles: Annotated[int, Field(ge=0)] = 8
    draws: Count | None = None
    starts: Count = 1
    seed: Seed = 0

    def check(self, setup: Setup) -> None:
        from ddcjax.distribution.dynamic.assembly import Options

        super().check(setup)
        Options(**{key: value for key, value in self.options().items() if key not in ("hold", "divergence")})
        for name in self.hold:
            require_known(name, setup.estimated, "estimated parameter")

    def options(self) -> dict[str, Any]:
        keys = WithShockKeys.model_fields.keys() - {"kind", "divergence"}
        return self.given(*sorted(keys)) | {"divergence": plugins.divergence(self.divergence)}


class OverDistributions(WithShockKeys, OfOneTarget):
    def check(self, setup: Setup) -> None:
        super().check(setup)
        require_known(self.target, [*setup.estimated, *setup.targets], "target")
        _dynamic_model(setup)


class RobustnessSpec(WithShockKeys):
    targets: Annotated[Names, Field(min_length=1)] | None = None
    box: Box | None = None
    delta: Annotated[Number, Field(ge=0)] | None = None
    points: Annotated[int, Field(ge=3)] | None = None
    level: Coverage = 0.95
    method: Literal["bootstrap", "resolve", "projection"] = "bootstrap"

    def check(self, setup: Setup) -> None:
        super().check(setup)
        _check_box(setup, self.box or {})
        for name in self.targets or ():
            require_known(name, [*setup.estimated, *setup.targets], "target")

    def run(self, context: Context) -> Result:
        shock_options: Any = self.options()
        options = self.given("box", "delta", "points", "level", "method", "seed") | context.batch
        options["divergence"] = shock_options.pop("divergence")
        return dj.robustness(
            context.fit,
            context.targets or None,
            names=self.targets,
            shock_options=shock_options,
            **options,  # type: ignore[arg-type]
        )


class DistributionBoundsSpec(OverDistributions):
    delta: Annotated[list[Annotated[Number, Field(ge=0)]], Listed, Field(min_length=1)]
    grid: GridSpec | None = None
    box: Box | None = None
    points: Count | None = None
    threshold: Number | None = None
    store: str | None = None

    def check(self, setup: Setup) -> None:
        super().check(setup)
        _check_varied(setup, _numbers(self.grid or {}))
        _check_box(setup, self.box or {}, self.points)
        needs = {"points": self.box, "threshold": self.grid, "store": self.grid or self.box}
        if self.grid is not None and self.box is not None:
            raise InputError("Give grid or box, not both: a grid reports each point, and a box its extremes.")
        for key in (key for key in self.given(*needs) if not needs[key]):
            raise InputError(f"{key} needs a {'box' if key == 'points' else 'grid'} of fixed parameters.")

    def run(self, context: Context) -> Result:
        target, options = (
            context.targets.get(self.target, self.target),
            self.options() | self.given("box", "points"),
        )
        if self.grid is not None or self.box is not None:
            grid = None if self.grid is None else _numbers(self.grid)
            options |= context.batch | {"grid": grid, "store": context.store(self.store)}
        found = dj.distribution_bounds(context.fit, target, self.delta, **options)
        return (
            replace(found, threshold=self.threshold)
            if isinstance(found, dj.distribution.GridBounds)
            else found
        )


class BreakdownDeltaSpec(OverDistributions):
    threshold: Number
    largest: Annotated[Number, Field(gt=0)] = 10.0

    def run(self, context: Context) -> Result:
        target, options = context.targets.get(self.target, self.target), self.options()
        return dj.distribution.breakdown_delta(
            context.fit, target, self.threshold, largest=self.largest, **options
        )


class ConfidenceSetsSpec(AnalysisSpec):
    bounds: str = "distribution_bounds"
    method: Literal["bootstrap", "resolve", "projection"] = "bootstrap"
    side: Literal["both", "lower", "upper"] = "both"
    tie: Annotated[Number, Field(ge=0)] = 0.0
    level: Coverage = 0.95
    replicates: Count = 10_000
    seed: Seed = 0

    def check(self, setup: Setup) -> None:
        GRID_POINTS.check(self.replicates, "replicates")
        if self.replicates * (1 - self.level) < 2:
            raise InputError(
                f"{self.replicates} replicates cannot resolve a level of {self.level}. Use more."
            )

    def run(self, context: Context) -> Result:
        if self.bounds not in context.results:
            raise InputError(f"This needs the analysis {self.bounds!r}, which failed.")
        options = self.given("method", "side", "tie", "level", "replicates", "seed")
        options |= context.batch if self.method == "resolve" else {}
        return dj.distribution.confidence_sets(context.results[self.bounds], **options)


class MonotonicitySpec(AnalysisSpec):
    box: Box | None = None
    reference: str | None = None

    def check(self, setup: Setup) -> None:
        model = _dynamic_model(setup)
        for name, ends in (self.box or {}).items():
            require_known(name, ["beta"], "parameter of this analysis")
            setup.problem.check_fixed(name, np.asarray(ends))
        if self.reference is not None:
            model.action_index(self.reference)

    def run(self, context: Context) -> Result:
        return dj.monotonicity(context.fit, self.box, reference=self.reference)


class MonteCarloSpec(AnalysisSpec):
    units: Count
    periods: Count
    datasets: Count = 1000
    truth: dict[str, NumberOrList] = {}
    seed: Seed = 0
    store: str | None = None

    def check(self, setup: Setup) -> None:
        if setup.problem.dynamic_model() is None:
            _dynamic_model(setup)
        GRID_POINTS.check(self.datasets, "datasets")
        for name in self.truth:
            require_known(name, [*setup.estimated, *setup.fixed, *setup.targets], "parameter")

    def run(self, context: Context) -> Result:
        options = self.given("units", "periods", "datasets", "truth", "seed") | context.batch
        # Simulated panels are kept as totals, and their units are independent anyway.
        options["errors"] = "sandwich" if context.fit.errors == "cluster" else None
        return dj.monte_carlo(context.fit, context.targets, store=context.store(self.store), **options)


KINDS: dict[str, type[AnalysisSpec]] = {
    "local": LocalSpec,
    "sweep": SweepSpec,
    "profile": ProfileSpec,
    "interval_bounds": IntervalBoundsSpec,
    "breakdown": BreakdownSpec,
    "bootstrap": BootstrapSpec,
    "distribution_bounds": DistributionBoundsSpec,
    "confidence_sets": ConfidenceSetsSpec,
    "breakdown_delta": BreakdownDeltaSpec,
    "robustness": RobustnessSpec,
    "monotonicity": MonotonicitySpec,
    "monte_carlo": MonteCarloSpec,
}
# The results that every study has.
RESERVED = ("data", "estimates", "targets", "sensitivity", "fit")


def read_analyses(tables: dict[str, dict[str, Any]], source: StudyFile) -> dict[str, AnalysisSpec]:
    analyses: dict[str, AnalysisSpec] = {}
    for name, table in tables.items():
        with source.at("analyses", name, *["kind"] * ("kind" in table)):
            if name in RESERVED or name.startswith("fit_"):
                raise InputError(
                    f"Every study reports {name!r} unasked. Remove this table, or give it another name."
                )
            require_known(kind := fold(str(table.get("kind", name))), KINDS, "kind of analysis")
        analyses[name] = analysis = validated(KINDS[kind], table, source, "analyses", name)
        if not isinstance(analysis, ConfidenceSetsSpec):
            continue
        with source.at("analyses", name, "bounds"):
            if not isinstance(bounds := analyses.get(analysis.bounds), DistributionBoundsSpec):
                raise InputError("bounds must name a distribution_bounds analysis above.")
        if bounds.hold and analysis.method == "projection":
            message = (
                f"A projection set cannot allow for the sampling error of {bounds.hold}, which are held."
            )
            raise source.error(["analyses", name, "method"], f'{message} Use "bootstrap".')
    return analyses


def subjects_of(analyses: dict[str, AnalysisSpec]) -> dict[str, str]:
    """The target of each analysis that has just one. Confidence sets have that of their bounds."""
    own = {name: analyses[getattr(each, "bounds", name)] for name, each in analyses.items()}
    return {name: each.target for name, each in own.items() if isinstance(each, OfOneTarget)}


def check_stores(analyses: dict[str, AnalysisSpec], source: StudyFile) -> tuple[Path, ...]:
    """The analyses' stores, once it is known that each can be written. Nothing is created."""
    users: dict[Path, str] = {}
    for name, analysis in analyses.items():
        if (store := getattr(analysis, "store", None)) is None:
            continue
        with source.at("analyses", name, "store"):
            path = as_store_path(source.beside(store))
            if users.setdefault(path, name) != name:
                raise InputError(f"The analysis {users[path]!r} has this store too. Give each its own.")
            try:
                _check_store(path)
            except OSError as error:
                raise InputError(f"{why_unwritable(path, error)} Choose another path for store.") from error
    return tuple(users)


def _check_store(path: Path) -> None:
    if path.exists() and path.stat().st_size:
        with opened(path) as file:
            if "result" in file:
                raise InputError(f"{path} holds a saved result, and is not a store. Choose another path.")
    else:
        tempfile.TemporaryFile(dir=path.parent).close()
