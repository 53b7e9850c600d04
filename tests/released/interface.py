"""A description of the public interface, as a flat dict from each name to what a user's program relies on.

`python tests/released/interface.py > tests/released/VERSION.json` records it at a release. A recorded file
stands for users' programs, so it is never written again.
"""

import ast
import builtins
import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

import typer

import ddcjax as dj
from ddcjax.cli.commands import app
from ddcjax.data import limits
from ddcjax.runtime.results import KINDS, Result

SUBPACKAGES = "calibration data distribution estimation inference study shocks transitions models"
PACKAGES = ["ddcjax_kernels", "ddcjax", *(f"ddcjax.{name}" for name in SUBPACKAGES.split())]
# What the manual names outside those packages, and what it takes to write the documented hooks.
OTHERS = {
    "ddcjax.dynamic.equations": "Equations",
    "ddcjax.runtime.results": "Result",
    "ddcjax.runtime.tracing": "Function HostOnly",
    "ddcjax.estimation.covariance": "Sample",
    "ddcjax.estimation.linearisation": "Layout Linearisation Point",
    "ddcjax.estimation.search": "Outcome Settings Status",
}
# These are imported to subclass or to fill in, so a member counts even if the manual does not name it.
WHOLE = """Equations Result Sample Layout Linearisation Point Outcome Settings Status Choice Values
BellmanSolution"""
HOOKS = """criterion equations statistics with_statistics sample model_state check check_fixed natural_bounds
search covariance_kinds covariance_parts covariance linearise approximate_hessian probe likelihood name notes
dynamic_model"""


def plain(value):
    """A default, if it is made of numbers and text, and otherwise only the fact that there is one."""
    if isinstance(value, tuple | list):
        return [plain(each) for each in value]
    return repr(value) if value is None or isinstance(value, bool | int | float | str) else "..."


def literal(default):
    """The value that `plain` describes."""
    return tuple(map(literal, default)) if isinstance(default, list) else ast.literal_eval(default)


def arguments(function):
    """Each argument as [name, kind] or [name, kind, default]."""
    return [
        [each.name, each.kind.name, *[plain(each.default)] * (each.default is not each.empty)]
        for each in inspect.signature(function).parameters.values()
    ]


def attributes(cls):
    """The public names that a class of ours defines or inherits, or that its methods assign."""
    names = set()
    for base in cls.__mro__:
        if base.__module__.startswith("ddcjax"):
            names |= {*vars(base), *inspect.get_annotations(base), *getattr(base, "__members__", ())}
            for member in vars(base).values():
                if inspect.isfunction(member) and member.__name__ == "__init__":
                    names |= set(re.findall(r"self\.(\w+)", source(member)))
    return {name for name in names if not name.startswith("_") or name in ("__call__", "__getitem__")}


def source(function):
    try:
        return inspect.getsource(function)
    except OSError:
        return ""


def find(path):
    """The object at a dotted path, whose parts may be modules or attributes."""
    parent, _, name = path.rpartition(".")
    if parent and hasattr(owner := find(parent), name):
        return getattr(owner, name)
    return importlib.import_module(path)


def describe(thing):
    if inspect.ismodule(thing) or not callable(thing):
        return None
    if inspect.isclass(thing) and issubclass(thing, Result | BaseException | int):
        return None
    return arguments(thing)


def member(cls, name):
    found = getattr(cls, name, None)
    return arguments(found) if inspect.isroutine(found) and callable(found) else None


def returned():
    """Classes that users get from a public call, and never construct."""
    fit = dj.estimate(dj.Problem(lambda p: (p["x"] - 1) ** 2), {"x": 0.0})
    made = {
        "objective": fit.objective(),
        "plan": dj.study.check("bus"),
        "target": dj.Counterfactual().welfare_change(),
    }
    return {label: type(each) for label, each in made.items()}


def stored_kinds():
    for module in pkgutil.walk_packages(dj.__path__, "ddcjax."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    return {kind: cls for kind, cls in KINDS.items() if cls.__module__.startswith("ddcjax.")}


def stored_fields(cls):
    """Each stored field, and whether a file must hold it."""
    return {
        each.name: each.default is each.default_factory is dataclasses.MISSING
        for each in dataclasses.fields(cls)
        if each.metadata.get("stored", True)
    }


def flags():
    """For each command, its flags and positional arguments, with their defaults."""
    root, found = typer.main.get_command(app), {}
    for name, command in {"": root, **root.commands}.items():
        positional = [each for each in command.params if each.param_type_name == "argument"]
        found[name] = {
            str(positional.index(each)) if each in positional else flag: "required"
            if each.required
            else str(each.default)
            for each in command.params
            for flag in each.opts
        }
    return found


def record():
    from ddcjax.distribution.moment_search import MomentSearch

    from ddcjax.distribution.dynamic.assembly import Options

    manual = "".join(path.read_text() for path in sorted(Path(dj.__file__).parents[1].glob("docs/*.md")))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", manual))))
    paths = [f"{package}.{name}" for package in PACKAGES for name in find(package).__all__]
    paths += [f"{module}.{name}" for module, names in OTHERS.items() for name in names.split()]
    paths += [
        f"ddcjax.data.limits.{name}" for name, each in vars(limits).items() if isinstance(each, limits.Limit)
    ]
    for model in dj.models.__all__:
        for name, each in vars(module := getattr(dj.models, model)).items():
            own = name.isupper() or getattr(each, "__module__", "").startswith(module.__name__)
            paths += [f"{module.__name__}.{name}"] * (own and name in words and not name.startswith("_"))

    called = set(re.findall(r"(?<=\.)\w+|(?<=`)\w+(?=\()", manual))

    def members(cls, label):
        """Those that the manual or the class's docstring names. A base's are recorded once, with that base."""
        names = attributes(cls)
        said = words | set(re.findall(r"\w+", inspect.getdoc(cls) or "")) | {"__call__", "__getitem__"}
        if cls.__name__ in WHOLE.split():
            said = names
        elif label.startswith("ddcjax.estimation.") and issubclass(cls, dj.estimation.AbstractProblem):
            said = {*HOOKS.split(), "model", "counts"}
        elif issubclass(cls, dj.estimation.AbstractProblem):
            said = called - {*HOOKS.split(), "total"}
        elif issubclass(cls, Result):
            said = (said | {*stored_fields(cls), "log_likelihood", "all_params"}) - attributes(Result)
        return {name: member(cls, name) for name in sorted(names & said)}

    kinds = stored_kinds()
    classes = {path: find(path) for path in paths if inspect.isclass(find(path))}
    classes = {path: cls for path, cls in classes.items() if cls not in kinds.values()}
    classes |= {f"kind {kind}": cls for kind, cls in kinds.items()}
    classes |= returned()
    return {
        "names": {path: describe(find(path)) for path in sorted(set(paths))},
        "members": {label: members(cls, label) for label, cls in sorted(classes.items())},
        "result classes": {
            path: find(path).kind for path in paths if any(find(path) is cls for cls in kinds.values())
        },
        "abstract": {
            path: sorted(cls.__abstractmethods__)
            for path, cls in classes.items()
            if "." in path and inspect.isabstract(cls)
        },
        "bases": {
            path: [
                base.__name__
                for base in cls.__mro__[1:]
                if base.__name__ in words | set(dir(builtins)) - {"object"}
            ]
            for path, cls in classes.items()
            if "." in path
            and issubclass(cls, (Exception, dj.estimation.AbstractProblem, dj.Model, dj.shocks.Shocks))
        },
        "stored": {kind: stored_fields(cls) for kind, cls in sorted(kinds.items())},
        "options": {
            "moments": {each[0]: each[2] for each in arguments(MomentSearch)[3:]},
            "dynamic": {each[0]: each[2] for each in arguments(Options)} | {"hold": []},
        },
        "flags": flags(),
    }


if __name__ == "__main__":
    sections = (
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        + "\n}"
        for title, rows in record().items()
    )
    sys.stdout.write("{\n" + ",\n".join(sections) + "\n}\n")
