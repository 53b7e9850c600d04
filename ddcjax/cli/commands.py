"""The commands."""

import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

import ddcjax
from ddcjax.cli.cache import keeping_programs
from ddcjax.errors import ConvergenceError, InputError
from ddcjax.study.spec.messages import collecting, for_readers

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Study = Annotated[str, typer.Argument(metavar="STUDY", help="A study file, or a bundled study: bus or rust.")]
Data = Annotated[
    Path | None,
    typer.Option(
        metavar="PATH",
        help="Data in place of the study's. For bus and rust, the folder of Rust's .asc files.",
    ),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]


def say(text: str, *, error: bool = False) -> None:
    """Print text that may come from a user's file, and so must not steer the terminal."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)
    print(text, file=sys.stderr if error else sys.stdout, flush=True)


def _say_facts(facts: Mapping[str, str]) -> None:
    width = max(map(len, facts), default=0)
    say("".join(f"{label:<{width}}  {text}\n" for label, text in facts.items()))


def _say_warnings(messages: Iterable[str]) -> None:
    for message in messages:
        say(f"warning: {message}", error=True)


def _version(asked: bool) -> None:
    if asked:
        say(f"ddcjax {ddcjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Estimate a structural model, and measure how much of the result is assumption.

    \b
    Try it:         ddcjax run bus
    Your own data:  ddcjax new mine.toml --from panel.csv
                    ddcjax check mine.toml
                    ddcjax run mine.toml
    """


@app.command()
def new(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The study file to write.")] = Path(
        "study.toml"
    ),
    origin: Annotated[
        str,
        typer.Option(
            "--from", metavar="SOURCE", help="A bundled study to copy, or a data file to draft one for."
        ),
    ] = "bus",
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="For a data file: the column of the unit, period, choice or state (state=age,size), or its "
            "sheet, encoding, delimiter, decimal or header_line. May be repeated.",
        ),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Write a commented study file to edit."""
    from ddcjax.study.draft.writing import write_study

    pairs = [setting.partition("=") for setting in settings or []]
    if wrong := [key for key, _, value in pairs if not value]:
        raise InputError(f"--set takes KEY=VALUE, such as unit=firm, not {wrong[0]!r}.")
    with collecting(messages := list[str]()):
        written = write_study(path, origin, {key.strip(): value for key, _, value in pairs})
    if not quiet:
        say(f"Wrote {written}. Edit it, then run: ddcjax check {written}")
    _say_warnings(messages)


@app.command()
def check(context: typer.Context, study: Study, data: Data = None, quiet: Quiet = False) -> None:
    """Check a study and describe its data, without estimating.

    A study that names a Python file runs that file.
    """
    context.with_resource(keeping_programs())
    plan = ddcjax.study.check(study, data=data)
    if not quiet:
        _say_facts(plan.describe())
        say(f"{plan.source.path.name} is ready to run.")
    _say_warnings(plan.warnings)


@app.command()
def run(
    context: typer.Context,
    study: Study,
    data: Data = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The output folder. The default is results/ and the study's name."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run sweeps and bootstraps on.")
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Estimate a study, run its analyses and write its report.

    Writes results.h5, summary.json, report.html, tables/ and figures/. A run that fails or is interrupted
    keeps what finished, and leaves earlier results as they were. A study that names a Python file runs that
    file.
    """
    from ddcjax.study.report.gallery import in_background
    from ddcjax.study.report.output import RESULTS, check_folder, spare_folder

    context.with_resource(keeping_programs())
    plan = ddcjax.study.check(study, data=data)
    out = (out or Path("results", plan.source.path.stem)).expanduser()
    check_folder(out, plan.stores)

    def show(name: str, result: object) -> None:
        target = plan.subjects.get(name)
        if not quiet:
            say(f"[{name}{f': {target}' if target else ''}] {for_readers(str(result))}\n")
        gallery.add(name, result, target, plan.study.labels)

    with ExitStack() as stack:
        executor = None
        if scheduler is not None:
            from ddcjax.runtime.parallel.executors import connected

            executor = stack.enter_context(connected(scheduler))
        gallery = stack.enter_context(in_background())
        failure = None
        try:
            found = ddcjax.study.run(plan, executor=executor, progress=False if quiet else None, show=show)
        except BaseException as error:
            if not isinstance(finished := getattr(error, "results", None), ddcjax.study.StudyResults):
                raise
            found, failure = finished, error
        if found.failures and (out / RESULTS).exists():
            out = spare_folder(out, "incomplete")
        try:
            ddcjax.study.write(found, out, gallery=gallery)
        except KeyboardInterrupt as error:
            _say_warnings(getattr(error, "__notes__", ()))
            raise
    wrote = f"Wrote results.h5, summary.json, report.html and appendix.tex in {out}"
    if found.failures:
        wrote += f". They are incomplete, and lack: {', '.join(found.failures)}."
    if not quiet:
        say("\n\n".join([*found.findings(), wrote]))
    _say_warnings([*found.warnings, *[wrote] * (quiet and bool(found.failures))])
    if isinstance(failure, InputError | ConvergenceError):
        # Every failure gets a line, and the first sets the exit code.
        for name, reason in list(found.failures.items())[1:]:
            say(f"error: {name} failed too: {' '.join(reason.splitlines())}", error=True)
    if failure is not None:
        raise failure


@app.command()
def report(
    results: Annotated[
        Path, typer.Argument(metavar="RESULTS", help="A results.h5, or the folder that holds it.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The output folder. The default is that of the results."),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Draw the report, tables and figures again from stored results."""
    from ddcjax.study.report.output import read

    found, results = read(results), results.expanduser()
    out = out or (results if results.is_dir() else results.parent)
    ddcjax.study.write(found, out, results=False)
    if not quiet:
        say(f"Wrote {out / 'report.html'}")


@app.command()
def devices() -> None:
    """Show the devices that sweeps and bootstraps will use."""
    from ddcjax.runtime.display.tables import to_text
    from ddcjax.runtime.parallel.devices import describe_devices

    say(to_text(describe_devices().dropna(axis="columns", how="all")))
