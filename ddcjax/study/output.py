"""The output folder. No earlier file is touched until every new one has been written beside it."""

import json
import os
import re
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

from ddcjax.errors import InputError
from ddcjax.runtime.storage import load, save
from ddcjax.runtime.writing import replacing, why_unwritable
from ddcjax.study.gallery import Gallery
from ddcjax.study.results import StudyResults

RESULTS = "results.h5"
_OURS = re.compile(r"tables/[a-z0-9_]+\.(tex|csv)|figures/[a-z0-9_-]+\.pdf")


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written, before the work is done. Nothing is created."""
    try:
        for each in (folder, folder / "tables", folder / "figures"):
            nearest = next(path for path in (each.absolute(), *each.absolute().parents) if path.exists())
            if not nearest.is_dir():
                raise InputError(
                    f"{nearest} is a file, so the results cannot go in {each}. Choose another --out."
                )
            tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{why_unwritable(folder, error)} Choose another --out.") from error


def read(path: str | PathLike[str]) -> StudyResults:
    """The results of a run, from its results.h5 or the folder that holds it."""
    path = Path(path).expanduser()
    found = load(path / RESULTS if path.is_dir() else path)
    if not isinstance(found, StudyResults):
        raise InputError(
            f"{path} holds results, but not those of a study. Give a file that `ddcjax run` wrote."
        )
    return found


def write(
    found: StudyResults, folder: str | PathLike[str], *, results: bool = True, gallery: Gallery | None = None
) -> None:
    """Write report.html, summary.json, tables/ and figures/, and with `results` also results.h5.

    `gallery` holds any figures that were begun during the run.
    """
    from ddcjax.study.report import documents

    folder = Path(folder).expanduser()
    check_folder(folder)
    if results:
        # Saving needs every covariance. Computed first, they overlap with the last figures.
        fit = found["estimates"]
        fit = replace(fit, covariances={kind: fit.covariance(kind) for kind in fit.error_kinds()})
        found = replace(found, results=found.results | {"estimates": fit})
    contents, earlier = dict(documents(found, gallery or Gallery())), _listed(folder)
    for name in [*contents, RESULTS]:
        if name != RESULTS and not _OURS.fullmatch(name) and "/" in name:
            raise InputError(
                f"{name!r} cannot be the name of a table or figure. Use small letters, digits and _."
            )
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder. Move it, or choose another --out.")
    # Each file moves into place as the stack unwinds, and none does if one could not be written.
    with ExitStack() as pending:
        for name, content in reversed(contents.items()):
            scratch = pending.enter_context(replacing(folder / name))
            scratch.parent.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(content)
        if results:
            save(found, folder / RESULTS)
    for name in earlier - contents.keys():
        with suppress(OSError):
            os.remove(folder / name)


def _listed(folder: Path) -> set[str]:
    """The tables and figures of an earlier run, which would otherwise pass for this one's."""
    try:
        return set(filter(_OURS.fullmatch, json.loads((folder / "summary.json").read_bytes())["files"]))
    except (OSError, ValueError, KeyError, TypeError):
        return set()
