"""The source is laid out as docs/architecture.md says. `lint-imports` checks the layers."""

import ast
import inspect
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

from tests.released.interface import OTHERS, PACKAGES, find

ROOT = Path(__file__).parent.parent
SOURCES = {
    ".".join(path.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in (ROOT / "ddcjax", ROOT / "kernels" / "ddcjax_kernels")
    for path in folder.rglob("*.py")
}


def imports(module, text, modules):
    """The modules that this one imports, anywhere in its text."""
    package = module if any(each.startswith(f"{module}.") for each in modules) else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = [package.rsplit(".", node.level - 1)[0]] if node.level else []
            base = ".".join(filter(None, [*parents, node.module]))
            yield from (
                f"{base}.{each.name}" if f"{base}.{each.name}" in modules else base for each in node.names
            )


def circle(texts):
    """Some modules that import each other in a circle, or none."""
    try:
        TopologicalSorter({name: set(imports(name, text, texts)) for name, text in texts.items()}).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_no_files_import_each_other_in_a_circle():
    assert len(SOURCES) > 100
    assert circle({name: path.read_text() for name, path in SOURCES.items()}) == []


@pytest.mark.parametrize(
    "back",
    [
        "import p.a",
        "from p import a",
        "from .a import x",
        "from . import a",
        "if TYPE_CHECKING:\n    from p.a import X",
        "def f():\n    from p.a import x",
    ],
)
def test_a_circle_is_found_however_it_is_written(back):
    texts = {"p": "", "p.a": "from p.b import y", "p.b": "import p.c", "p.c": "import os"}
    assert not circle(texts) and set(circle(texts | {"p.c": back})) == {"p.a", "p.b", "p.c"}


def public_functions():
    """Every public function, and each public class's constructor and methods, by name."""
    paths = [f"{package}.{name}" for package in PACKAGES for name in find(package).__all__]
    paths += [f"{module}.{name}" for module, names in OTHERS.items() for name in names.split()]
    for module in (f"ddcjax.models.{name}" for name in find("ddcjax.models").__all__):
        paths += [f"{module}.{name}" for name in vars(find(module)) if not name.startswith("_")]
    for path in paths:
        members = {path: find(path)}
        if inspect.isclass(cls := members[path]):
            names = [name for name in dir(cls) if name[0] != "_" or name in ("__init__", "__call__")]
            members = {f"{path}.{name}": getattr(cls, name, None) for name in names}
        for name, member in members.items():
            if callable(member) and not inspect.isclass(member):
                yield from [(name, member)] * (getattr(member, "__module__", None) or "").startswith("ddcjax")


def takes_any_keyword(function):
    return any(each.kind == each.VAR_KEYWORD for each in inspect.signature(function).parameters.values())


def test_every_public_option_is_declared():
    functions = dict(public_functions())
    assert {"ddcjax.distribution_bounds", "ddcjax.GMM.__init__", "ddcjax.Fit.covariance"} <= functions.keys()
    assert takes_any_keyword(lambda model, **options: 0) and not takes_any_keyword(lambda *, seed=0: 0)
    # Like dataclasses.replace, a model's replace takes the fields of any subclass, as it did when released.
    open_ended = {function for function in functions.values() if takes_any_keyword(function)}
    assert {
        each.__qualname__
        for each in open_ended - {find(f"ddcjax.{each}.replace") for each in ("Model", "Game")}
    } == set()


def unknown_names(text):
    """The dotted names and paths in code spans that begin with one of our packages, and lead nowhere."""
    packages = {name.split(".")[1] for name in SOURCES if name.startswith("ddcjax.")}
    for span in re.findall(r"`([\w./]+)(?:\(.*?\))?`", text):
        first, *rest = span.split(".")
        if "/" in span:
            yield from [span] * (
                span.startswith(("ddcjax/", "kernels/", "tests/")) and not (ROOT / span).exists()
            )
        elif rest and first in {*packages, "ddcjax", "ddcjax_kernels"}:
            try:
                find(f"ddcjax.{span}" if first in packages else span)
            except ImportError:
                yield span


def test_every_module_that_the_architecture_names_exists():
    made_up = ["runtime.gone", "ddcjax.data.panel.Gone", "ddcjax/models/gone.py"]
    assert list(unknown_names(" ".join(f"`{each}`" for each in ["data.panel.Panel", *made_up]))) == made_up
    assert list(unknown_names((ROOT / "docs" / "architecture.md").read_text())) == []
