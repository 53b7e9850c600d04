"""Checking and running a study."""

import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

import ddcjax as dj
from ddcjax.errors import ConvergenceError
from ddcjax.estimation.choice_problem import ChoiceProblem
from ddcjax.runtime.results import Result
from ddcjax.runtime.storage import library_versions
from ddcjax.runtime.tracing import digest
from ddcjax.study.analyses import Analysis, ConfidenceSets, Context, OfOneTarget, read_analyses
from ddcjax.study.assembly import Setup, assemble
from ddcjax.study.messages import collecting
from ddcjax.study.observations import StateSpace
from ddcjax.study.results import StudyResults
from ddcjax.study.schema import Study, validated
from ddcjax.study.source import Source, find_study

_MOST_GROUPS = 10


@dataclass(frozen=True)
class Plan:
    """A study that has passed every check that needs no estimate."""

    source: Source
    study: Study
    setup: Setup
    analyses: dict[str, Analysis]
    warnings: tuple[str, ...]

    @property
    def subjects(self) -> dict[str, str]:
        """The target of each analysis that has just one."""
        subjects = {}
        for name, analysis in self.analyses.items():
            if isinstance(analysis, OfOneTarget):
                subjects[name] = analysis.target
            elif isinstance(analysis, ConfidenceSets):
                subjects[name] = subjects[analysis.bounds]
        return subjects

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


def check(study: str | PathLike[str], *, data: str | PathLike[str] | None = None) -> Plan:
    """Read a study file, or a bundled study by name, with its data. Nothing is estimated.

    `data` takes the place of the file that the study names.
    """
    with collecting(messages := list[str]()):
        source = Source.read(find_study(str(study)))
        tables = validated(Study, source.tables(), source)
        analyses = read_analyses(tables.analyses, source)
        setup = assemble(tables, source, None if data is None else Path(data))
        for name, analysis in analyses.items():
            with source.at("analyses", name):
                analysis.check(setup)
    return Plan(source, tables, setup, analyses, tuple(messages))


def run(
    study: Plan | str | PathLike[str],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    show: Callable[[str, Result], None] = lambda name, result: None,
) -> StudyResults:
    """Estimate a study and run its analyses. Warnings are kept in the result.

    Args:
        study: The result of `check`, or what `check` takes.
        executor, progress: As in `sweep`.
        show: Called with each result, and its name, as it is ready.
    """
    plan = study if isinstance(study, Plan) else check(study)
    results, messages = {}, list(plan.warnings)
    with collecting(messages):
        for name, result in _results(plan, executor, progress):
            results[name] = result
            show(name, result)
    return StudyResults(
        name=plan.source.path.stem,
        heading=plan.study.title or plan.source.path.stem,
        description=plan.study.description.strip(),
        text=plan.source.text,
        data=plan.setup.facts,
        results=results,
        subjects=plan.subjects,
        descriptions={
            name: each.description for name, each in plan.study.targets.items() if each.description
        },
        warnings=tuple(messages),
        versions=library_versions(),
        fingerprint=digest([result.fingerprint for result in results.values()]),
    )


def _results(plan: Plan, executor: Executor | None, progress: bool | None) -> Iterator[tuple[str, Result]]:
    setup, chosen, source = plan.setup, plan.study.estimator, plan.source
    bounds = {name: (each.lower, each.upper) for name, each in plan.study.parameters.items()}
    with source.at("parameters"):
        options = chosen.given("tolerance", "max_steps")
        fit = dj.estimate(setup.problem, setup.start, setup.fixed, bounds=bounds, **options)
    fit = dataclasses.replace(fit, errors=fit.error_kind(chosen.errors))
    yield "estimates", fit
    with source.at("targets"):
        yield "targets", dj.inference.delta_method(fit, setup.targets)
        if setup.fixed:
            yield "sensitivity", dj.sensitivity(fit, setup.targets)
    if isinstance(fit.problem, ChoiceProblem):
        groupings: list[Any] = [_MOST_GROUPS]
        if setup.seen and setup.seen.space.size == fit.problem.model.n_states:
            groupings = [_groups(setup.seen.space, name) for name in setup.seen.space.variables]
        for number, groups in enumerate(groupings, 1):
            name = f"fit_{number}" if len(groupings) > 1 else "fit"
            yield name, dj.inference.goodness_of_fit(fit, groups=groups)
    context = Context(fit, setup.targets, source, executor, progress, {})
    for name, analysis in plan.analyses.items():
        try:
            with source.at("analyses", name):
                context.results[name] = analysis.run(context)
        except ConvergenceError as error:
            raise ConvergenceError(f"In the analysis {name!r}: {error}", error.result) from error
        yield name, context.results[name]


def _groups(space: StateSpace, name: str) -> list[str]:
    """For each state, a label that it shares with those near it in one variable."""
    labels, by_level = space.labels(name), []
    for run in np.array_split(np.arange(len(labels)), min(len(labels), _MOST_GROUPS)):
        span = labels[run[0]] + f" to {labels[run[-1]]}" * (len(run) > 1)
        by_level += [f"{name} {span}"] * len(run)
    return [by_level[level] for level in space.levels()[name]]
