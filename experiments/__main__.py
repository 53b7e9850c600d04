"""Run the named experiments, or all of them: python -m experiments [name ...]"""

import importlib
import pkgutil
import sys
import time
import traceback
from pathlib import Path


def main(wanted):
    names = [each.name for each in pkgutil.iter_modules([str(Path(__file__).parent)])]
    names = [name for name in names if name != "common" and not name.startswith("_")]
    if unknown := sorted(set(wanted) - set(names)):
        sys.exit(f"Unknown experiment {unknown[0]!r}. The choices are: {', '.join(names)}.")
    failed = []
    for name in wanted or names:
        start = time.perf_counter()
        print(f"\n===== {name} =====", flush=True)
        try:
            module = importlib.import_module(f"experiments.{name}")
            print(module.__doc__.splitlines()[0])
            module.main()
        except Exception:
            traceback.print_exc()
            failed.append(name)
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


main(sys.argv[1:])
