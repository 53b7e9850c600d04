"""Turn on JAX's 64-bit floats without importing JAX.

``ddcjax --help`` must not pay for that import. Setting ``JAX_ENABLE_X64`` would also do it, but would
leak into every child process.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _enable(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)


class _AfterJaxImport:
    """An import hook that finds nothing itself and runs `_enable` once JAX has loaded."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_enable(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == "jax":
                _enable(module)

        spec.loader.exec_module = execute_and_enable  # type: ignore[method-assign]
        return spec


def use_double_precision() -> None:
    if "jax" in sys.modules:
        _enable(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _AfterJaxImport())
