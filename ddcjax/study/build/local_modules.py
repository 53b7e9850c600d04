"""The modules that a study's Python file imports from beside it.

Python keeps one module under each name, and trusts bytecode whose source has the same size and the same second
of change. So each reading of a study has its own copies, compiled from source, and one reading's are in
`sys.modules` at a time.
"""

import ast
import importlib
import site
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

import cloudpickle

_OURS = ("ddcjax", "ddcjax_kernels", "__main__")


class _SourceLoader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        modules = LocalModules.active()
        assert modules is not None
        return modules.compile(self.get_data(self.path), self.path)

    def exec_module(self, module: ModuleType) -> None:
        # A cluster's workers lack the file, or have imported an earlier state of it.
        cloudpickle.register_pickle_by_value(module)
        super().exec_module(module)


class LocalModules:
    """An import finder for one reading of a study. It covers `folder`, and any that the study adds to the path."""

    def __init__(self, folder: Path) -> None:
        self.folder = str(folder.absolute())
        self.added_to_path: list[str] = []
        self.names: set[str] = set()
        self._set_aside: dict[str, ModuleType] = {}
        self._path_before: list[str] | None = None

    @staticmethod
    def active() -> "LocalModules | None":
        return next((each for each in sys.meta_path if isinstance(each, LocalModules)), None)

    def activate(self) -> None:
        """Put these modules in the place of any other study's."""
        if (earlier := self.active()) is self:
            return
        if earlier is not None:
            earlier._deactivate()
        for name in self.names:
            _take_out(name)
        sys.modules.update(self._set_aside)
        for module in self._set_aside.values():
            cloudpickle.register_pickle_by_value(module)
        self.added_to_path = [each for each in {self.folder, *self.added_to_path} if each not in sys.path]
        sys.path.extend(self.added_to_path)
        sys.meta_path.insert(0, self)
        importlib.invalidate_caches()

    def _deactivate(self) -> None:
        sys.meta_path.remove(self)
        sys.path[:] = [each for each in sys.path if each not in self.added_to_path]
        self._set_aside = {key: module for name in self.names for key, module in _take_out(name).items()}
        for module in self._set_aside.values():
            with suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)

    def run(self, source: str, module: ModuleType) -> None:
        """Run the study's own file."""
        self.activate()
        self._path_before = list(sys.path)
        try:
            exec(self.compile(source, str(module.__file__)), vars(module))
        finally:
            self.added_to_path, self._path_before = self._added(), None

    def _added(self) -> list[str]:
        if self._path_before is None:
            return self.added_to_path
        return [each for each in sys.path if each not in self._path_before or each in self.added_to_path]

    def compile(self, source: str | bytes, filename: str) -> CodeType:
        """Compile a file, and drop any copy that the caller has imported of a local module that it names."""
        tree, named = ast.parse(source, filename), []
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                named += [each.name for each in node.names]
            elif isinstance(node, ast.ImportFrom) and not node.level:
                named.append(str(node.module))
        for name in {each.partition(".")[0] for each in named} - self.names:
            if self._locate(name) is not None:
                _take_out(name)
        return compile(tree, filename, "exec", dont_inherit=True)

    def _locate(self, name: str) -> ModuleSpec | None:
        """A local module cannot take the place of an installed one, nor a mere folder that of any module."""
        if name in _OURS or name in sys.stdlib_module_names:
            return None
        spec = PathFinder.find_spec(name, [*self._added(), self.folder])
        if spec is None:
            return None
        installed = [*site.getsitepackages(), site.getusersitepackages()]
        if spec.origin is None:
            elsewhere = PathFinder.find_spec(name)
            if elsewhere is not None and elsewhere.origin is not None:
                return None
        return None if PathFinder.find_spec(name, installed) else spec

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package = name.partition(".")[0]
        if path is not None and package not in self.names:
            return None
        spec = self._locate(name) if path is None else PathFinder.find_spec(name, path)
        if spec is not None:
            self.names.add(package)
            if isinstance(spec.loader, SourceFileLoader):
                spec.loader = _SourceLoader(name, spec.loader.path)
        return spec


def _take_out(package: str) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == package}
