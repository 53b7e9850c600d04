"""Code that a study names: ours, another package's through an entry point, or the user's own file."""

import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import cloudpickle

import ddcjax as dj
from ddcjax.data import read_text
from ddcjax.data.names import find
from ddcjax.dynamic.counterfactual import Target
from ddcjax.errors import ConvergenceError, InputError, require_known, suggestion
from ddcjax.runtime.compilation.trace_cache import stop_keeping_traces
from ddcjax.study.build.local_modules import LocalModules

ESTIMATORS = ("NFXP", "MPEC", "CCP", "NPL", "EPL", "ForwardSimulation", "FullLikelihood", "Mixture")


def registered(kind: str, name: str, ours: tuple[str, ...] = ()) -> Any:
    """What an installed package offers under this name in the entry-point group "ddcjax.<kind>s"."""
    offers = [each for each in entry_points(group=f"ddcjax.{kind}s") if each.name == name]
    if not offers:
        known = [*ours, *sorted(entry_points(group=f"ddcjax.{kind}s").names)]
        hint = suggestion(name, known) if known else "No installed package registers one."
        raise InputError(f"Unknown {kind} {name!r}. {hint}")
    if len({each.value for each in offers}) > 1:
        places = " and ".join(sorted({each.value for each in offers}))
        raise InputError(f"The {kind} {name!r} is registered twice, as {places}. Uninstall one package.")
    if offers[0].module.partition(".")[0] != dj.__name__:
        stop_keeping_traces()
    with reporting_failure(f"Loading the {kind} {name!r} from {offers[0].value}"):
        return offers[0].load()


def estimator(name: str) -> Callable[..., Any]:
    position = find(name, ESTIMATORS)
    return (
        registered("estimator", name, ESTIMATORS) if position is None else getattr(dj, ESTIMATORS[position])
    )


def divergence(name: str) -> Any:
    from ddcjax.distribution.divergences import as_divergence

    try:
        return as_divergence(name)
    except InputError as error:
        if not str(error).startswith("Unknown"):
            raise
    found = registered("divergence", name, ("hybrid", "kl", "chi2", "L4"))
    return as_divergence(found() if isinstance(found, type) else found)


@contextmanager
def reporting_failure(what: str, file: Path | None = None) -> Iterator[None]:
    """Turn a failure in someone else's code into one line, with its place in `file`."""
    try:
        yield
    except ConvergenceError:
        raise
    except (Exception, SystemExit) as error:
        # The library has already explained a failure in a function that it calls, but not placed it.
        frames = traceback.extract_tb(error.__traceback__)
        frames += traceback.extract_tb(getattr(error.__cause__, "__traceback__", None))
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        place = f"In line {lines[-1]} of {file.name}: " if lines and file else ""
        if isinstance(error, InputError) and not place:
            raise
        cause = (
            error if isinstance(error, InputError) else f"{what} failed with {type(error).__name__}: {error}"
        )
        raise InputError(f"{place}{cause}") from error


def run_file(path: Path) -> types.ModuleType:
    """Run a Python file as a module, which may import the files beside it. All are read afresh."""
    text, module = read_text(path), types.ModuleType(f"ddcjax_study_{path.stem.replace('.', '_')}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # A cluster's workers cannot import the file.
    cloudpickle.register_pickle_by_value(module)
    stop_keeping_traces()
    with reporting_failure(f"Running {path.name}", path):
        LocalModules(path.parent).run(text, module)
    return module


def defined_in(module: types.ModuleType, name: str) -> Any:
    usable = [key for key, value in vars(module).items() if callable(value) or isinstance(value, Target)]
    public = [key for key in usable if not key.startswith("_")]
    require_known(name, public, f"function in {Path(str(module.__file__)).name},")
    return getattr(module, name)


def call(
    function: Any, what: str, *arguments: Any, options: Mapping[str, Any], file: Path | None = None
) -> Any:
    """`function(*arguments, **options)`, where a misspelt option is told from a failure."""
    with reporting_failure(what, file):
        parameters = list(inspect.signature(function).parameters.values())
        if all(each.kind != each.VAR_KEYWORD for each in parameters):
            for key in options:
                require_known(key, [each.name for each in parameters[len(arguments) :]], "key")
        return function(*arguments, **options)
