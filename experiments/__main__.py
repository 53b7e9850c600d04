"""Run the named experiments, or all of them: python -m experiments [--page] [name ...]

With --page, each one that succeeds rewrites its section of docs/replications.md.
"""

import importlib
import pkgutil
import re
import sys
import time
import traceback
from pathlib import Path

from experiments import common

PAGE = Path(__file__).parent.parent / "docs" / "replications.md"
OPENING = """# Replications

Each section is the output of one experiment. `python -m experiments NAME` runs it again, prints it and draws its
figures into `experiment-output/`; with `--page` it also rewrites its section here. Some need the
[public data](architecture.md#public-data). The column beside "ours" is headed by what it is: a published figure, a
closed form, another program's result or a nominal rate. [Notation and sources](notation.md) lists the papers.
Simulations of coverage stand beside their methods: [estimators](monte-carlo.md), [intervals](interval-bounds.md)
and [bounds over shocks](distribution-bounds.md#confidence-sets).
"""


def rewrite_section(name, summary):
    parts = re.split(
        r"^## (\w+)\n", PAGE.read_text(encoding="utf-8") if PAGE.exists() else "", flags=re.MULTILINE
    )
    sections = {title: text.strip() for title, text in zip(parts[1::2], parts[2::2], strict=True)}
    sections[name] = "\n\n".join([summary, *common.PAGE])
    body = "".join(f"\n## {title}\n\n{text}\n" for title, text in sorted(sections.items()))
    PAGE.write_text(OPENING + body, encoding="utf-8")


def main(arguments):
    names = [each.name for each in pkgutil.iter_modules([str(Path(__file__).parent)])]
    names = [name for name in names if name != "common" and not name.startswith("_")]
    wanted, failed = [each for each in arguments if each != "--page"], []
    if unknown := sorted(set(wanted) - set(names)):
        sys.exit(f"Unknown experiment {unknown[0]!r}. The choices are: {', '.join(names)}.")
    for name in wanted or names:
        start = time.perf_counter()
        print(f"\n===== {name} =====", flush=True)
        common.PAGE.clear()
        try:
            module = importlib.import_module(f"experiments.{name}")
            print(summary := module.__doc__.splitlines()[0])
            module.main()
            if "--page" in arguments and common.PAGE:
                rewrite_section(name, summary)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


main(sys.argv[1:])
