"""Checking and running a study."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

import ddcjax as dj
from ddcjax.dynamic.states import StateSpace
from ddcjax.errors import ConvergenceError, InputError, ValidityWarning, warn
from ddcjax.estimation.choice_problem import ChoiceProblem
from ddcjax.runtime.results import Result
from ddcjax.runtime.storage.result_files import library_versions
from ddcjax.runtime.tracing import digest
from ddcjax.study.analyses import AnalysisSpec, Context, check_stores, read_analyses, subjects_of
from ddcjax.study.build.assembly import Setup, assemble
from ddcjax.study.build.local_modules import LocalModules
from ddcjax.study.results import StudyResults
from ddcjax.study.spec.mathematics import equations
from ddcjax.study.spec.messages import collecting
from ddcjax.study.spec.schema import StudySpec, validated
from ddcjax.study.spec.source import StudyFile, find_study

_MOST_GROUPS = 10


@dataclass(frozen=True)
class CheckedStudy:
    """A study that has passed every check that needs no estimate."""

    source: StudyFile
    study: StudySpec
    setup: Setup
    analyses: dict[str, AnalysisSpec]
    subjects: dict[str, str]
    warnings: tuple[str, ...]
    local_modules: LocalModules | None = None
    stores: tuple[Path, ...] = ()

    def describe(self) -> dict[str, str]:
        """The data as read, and what a run would do."""
        setup = self.setup
        return setup.facts | {
            "Estimator": setup.problem.name(),
            "Estimated": ", ".join(setup.estimated),
            "Fixed": ", ".join(f"{name} = {value.tolist()}" for name, value in setup.fixed.items()) or "none",
            "Targets": ", ".join(setup.targets) or "none",
            "Analyses": ", ".join(self.analyses) or "none",
        }


def check(study: str | PathLike[str], *, data: str | PathLike[str] | None = None) -> CheckedStudy:
    """Read a study file, or a bundled study by name, with its data. Nothing is estimated.

    `data` takes the place of the file that the study names.
    """
    with collecting(messages := list[str]()):
        source = StudyFile.read(find_study(str(study)))
        tables = validated(StudySpec, source.tables(), source)
        analyses = read_analyses(tables.analyses, source)
        stores = check_stores(analyses, source)
        setup = assemble(tables, source, None if data is None else Path(data))
        for name, analysis in analyses.items():
            with source.at("analyses", name):
                analysis.check(setup)
    modules = LocalModules.active() if tables.model and tables.model.file else None
    subjects = subjects_of(analyses)
    return CheckedStudy(source, tables, setup, analyses, subjects, tuple(messages), modules, stores)


def run(
    study: CheckedStudy | str | PathLike[str],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    show: Callable[[str, Result], None] = lambda name, result: None,
    throw: bool = True,
) -> StudyResults:
    """Estimate a study and run its analyses. Warnings are kept in the result.

    An analysis that fails does not stop the others. The first error is raised once they have run, and holds
    all that finished as its attribute `results`. So does a `KeyboardInterrupt`.

    Args:
        study: The result of `check`, or what `check` takes.
        executor, progress: As in `sweep`.
        show: Called with each result, and its name, as it is ready.
        throw: Whether a failed analysis raises. If not, it warns, and is listed in the result's `failures`.
    """
    plan = study if isinstance(study, CheckedStudy) else check(study)
    if plan.local_modules is not None:
        plan.local_modules.activate()
    messages, errors = list(plan.warnings), dict[str, Exception]()
    stop: BaseException | None = None
    with collecting(messages):
        fit = _estimate(plan, progress)
        results: dict[str, Result] = {"estimates": fit}
        steps = _steps(plan, Context(fit, plan.setup.targets, plan.source, executor, progress, results))
        try:
            show("estimates", fit)
            for name, step in steps.items():
                earlier = len(messages)
                try:
                    results[name] = step()
                except Exception as error:
                    errors[name] = error
                messages[earlier:] = [f"In {name}: {each}" for each in messages[earlier:]]
                if name in results:
                    show(name, results[name])
        except BaseException as error:
            stop = error
        failures = {name: _reason(errors.get(name) or stop) for name in steps if name not in results}
        if "targets" in failures:
            # The report is built on this table, which can still hold the estimates.
            with suppress(Exception):
                results["targets"] = dj.inference.delta_method(fit, {})
    descriptions = {name: each.description for name, each in plan.study.targets.items() if each.description}
    found = StudyResults(
        name=plan.source.path.stem,
        heading=plan.study.title or plan.source.path.stem,
        description=plan.study.description.strip(),
        text=plan.source.text,
        data=plan.setup.facts,
        results=results,
        subjects=plan.subjects,
        descriptions=descriptions,
        warnings=tuple(messages),
        failures=failures,
        labels=dict(plan.study.labels),
        model=equations(plan.study),
        versions=library_versions(),
        fingerprint=digest([result.fingerprint for result in results.values()]),
    )
    if first := stop or (next(iter(errors.values()), None) if throw else None):
        first.results = found  # type: ignore[attr-defined]
        first.add_note(f"What finished ({', '.join(results)}) is in this exception's attribute `results`.")
        raise first
    for name, reason in failures.items():
        warn(f"The study lacks {name!r}. {reason}", ValidityWarning)
    return found


def _reason(error: BaseException | None) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "The run was interrupted."
    is_ours = isinstance(error, InputError | ConvergenceError)
    return str(error) if is_ours else f"{type(error).__name__}: {error}"


def _estimate(plan: CheckedStudy, progress: bool | None) -> dj.Fit:
    setup, chosen = plan.setup, plan.study.estimator
    bounds = {name: (each.lower, each.upper) for name, each in plan.study.parameters.items()}
    with plan.source.at("parameters"):
        options = chosen.given("tolerance", "max_steps")
        fit = dj.estimate(
            setup.problem, setup.start, setup.fixed, bounds=bounds, progress=progress, **options
        )
    return dataclasses.replace(fit, errors=fit.error_kind(chosen.errors))


def _steps(plan: CheckedStudy, context: Context) -> dict[str, Callable[[], Result]]:
    """What computes each result after the estimates, in order."""
    setup, fit = plan.setup, context.fit

    def of_targets(function: Callable[..., Result]) -> Result:
        with plan.source.at("targets"):
            return function(fit, setup.targets)

    def analyse(name: str) -> Result:
        try:
            with plan.source.at("analyses", name):
                return plan.analyses[name].run(context)
        except ConvergenceError as error:
            raise ConvergenceError(f"In the analysis {name!r}: {error}", error.result) from error

    steps: dict[str, Callable[[], Result]] = {"targets": partial(of_targets, dj.inference.delta_method)}
    if setup.fixed:
        steps["sensitivity"] = partial(of_targets, dj.sensitivity)
    if isinstance(fit.problem, ChoiceProblem):
        groupings: list[Any] = [_MOST_GROUPS]
        if setup.seen and not setup.seen.by_name and setup.seen.space.size == fit.problem.model.n_states:
            groupings = [_groups(setup.seen.space, name) for name in setup.seen.space.variables]
        elif isinstance(game := fit.problem.model, dj.Game) and game.situations.alike is None:
            exogenous = {name: each for name, each in game.state_variables.items() if each.ndim == 1}
            groupings = [
                [f"{player}, {name} {value}" for player in game.players for value in values]
                for name, values in exogenous.items()
            ] or groupings
        for number, groups in enumerate(groupings, 1):
            name = f"fit_{number}" if len(groupings) > 1 else "fit"
            steps[name] = partial(dj.inference.goodness_of_fit, fit, groups=groups)
    return steps | {name: partial(analyse, name) for name in plan.analyses}


def _groups(space: StateSpace, name: str) -> list[str]:
    """For each state, a label that it shares with those near it in one variable."""
    labels, by_level = space.labels(name), []
    for run in np.array_split(np.arange(len(labels)), min(len(labels), _MOST_GROUPS)):
        span = labels[run[0]] + f" to {labels[run[-1]]}" * (len(run) > 1)
        by_level += [f"{name} {span}"] * len(run)
    return [by_level[level] for level in space.levels()[name]]
