"""The output folder. It holds the files of one run: all are replaced together, or none is."""

import itertools
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

from ddcjax.errors import InputError
from ddcjax.runtime.storage.result_files import load, save
from ddcjax.runtime.storage.writing import as_path, why_unwritable
from ddcjax.study.report.gallery import Renderer
from ddcjax.study.results import StudyResults

RESULTS = "results.h5"
_OURS = re.compile(r"tables/[a-z0-9_]+\.(tex|csv)|figures/[a-z0-9_-]+\.pdf")


def check_folder(folder: Path, stores: Iterable[Path] = ()) -> None:
    """Refuse a folder that cannot be written, before the work is done. Nothing is created."""
    try:
        for name in (RESULTS, "report.html", "summary.json", "appendix.tex"):
            _refuse_folder(folder / name)
            if as_path(folder / name) in stores:
                raise InputError(
                    f"{folder / name} is an analysis's store. Rename that, or choose another --out."
                )
        for each in (folder, folder / "tables", folder / "figures"):
            nearest = next(path for path in (each.absolute(), *each.absolute().parents) if path.exists())
            if not nearest.is_dir():
                raise InputError(
                    f"{nearest} is a file, so the results cannot go in {each}. Choose another --out."
                )
            tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{why_unwritable(folder, error)} Choose another --out.") from error


def _refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Move it, or choose another --out.")


def spare_folder(folder: Path, suffix: str) -> Path:
    """An unused folder that can be written: beside `folder`, or else in it, or else among temporary files."""
    folder = Path(os.path.abspath(folder))
    # Nothing is put outside the working folder for an output folder that is not.
    for parent in [folder.parent] * (folder != Path.cwd()) + [folder]:
        names = (f"{folder.name}-{suffix}" + f"-{count}" * (count > 1) for count in itertools.count(1))
        with suppress(InputError, OSError):
            check_folder(spare := next(parent / name for name in names if not os.path.lexists(parent / name)))
            return spare
    return Path(tempfile.gettempdir(), f"ddcjax-{suffix}-{uuid.uuid4().hex[:8]}")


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
    found: StudyResults, folder: str | PathLike[str], *, results: bool = True, gallery: Renderer | None = None
) -> None:
    """Write report.html, appendix.tex, summary.json, tables/ and figures/; with `results` also results.h5.

    If that fails, the folder is left as it was, and with `results` the error names another that holds them.
    `gallery` holds any figures that were begun during the run.
    """
    folder, contents = Path(folder).expanduser(), dict[str, bytes]()
    stored = dict[str, bytes | StudyResults]()
    try:
        if results:
            # Saving needs every covariance. Computed first, they overlap with the last figures.
            fit = found["estimates"]
            fit = replace(fit, covariances={kind: fit.covariance(kind) for kind in fit.error_kinds()})
            stored[RESULTS] = found = replace(found, results=found.results | {"estimates": fit})
        check_folder(folder)
        contents = _documents(found, gallery or Renderer())
        _replace_together(folder, {**contents, **stored}, _listed(folder) - contents.keys())
    except BaseException as error:
        if not stored:
            raise
        try:
            _replace_together(spare := spare_folder(folder, "new"), {**contents, **stored})
        except InputError:
            raise error from error.__cause__
        if isinstance(error, InputError):
            raise InputError(f"{error} The new results are in {spare}.") from error
        error.add_note(f"The new results are in {spare}.")
        raise


def _documents(found: StudyResults, gallery: Renderer) -> dict[str, bytes]:
    from ddcjax.study.report.page import documents

    contents = documents(found, gallery)
    for name in contents:
        if "/" in name and not _OURS.fullmatch(name):
            raise InputError(
                f"{name!r} cannot be the name of a table or figure. Use small letters, digits and _."
            )
    return contents


def _replace_together(
    folder: Path, contents: Mapping[str, bytes | StudyResults], outdated: Iterable[str] = ()
) -> None:
    """Write every file beside its place and copy every earlier one; then swap them, and undo that on failure."""
    paths = {name: as_path(folder / name) for name in contents}
    paths |= {name: folder / name for name in outdated if (folder / name).is_file()}
    new, old = (
        {name: path.parent / f".{uuid.uuid4().hex}.part" for name, path in paths.items()} for _ in range(2)
    )
    swapped, name = [], ""
    try:
        for name, path in paths.items():
            _refuse_folder(path)
            if name in contents:
                _write_file(new[name], contents[name])
            if path.exists():
                shutil.copy2(path, old[name], follow_symlinks=False)
                with suppress(FileNotFoundError):
                    shutil.copymode(path, new[name])
        for name, path in paths.items():
            swapped.append(name)
            if name in contents:
                os.replace(new[name], path)
            else:
                os.remove(path)
    except BaseException as error:
        state = "The folder is unchanged."
        for each in swapped:
            if new[each].exists() or (each not in contents and paths[each].exists()):
                continue  # This is the swap that failed.
            try:
                os.replace(old[each], paths[each]) if old[each].exists() else os.remove(paths[each])
            except OSError:
                state = f"{paths[each]} could not be restored, so do not use this folder's files."
        if isinstance(error, OSError):
            hint = " Close any program that has it open." * isinstance(error, PermissionError)
            raise InputError(f"{why_unwritable(folder / name, error)}{hint} {state}") from error
        raise
    finally:
        for scratch in (*new.values(), *old.values()):
            with suppress(OSError):
                scratch.unlink()


def _write_file(path: Path, content: bytes | StudyResults) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, StudyResults):
        save(content, path)
        return
    with open(path, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _listed(folder: Path) -> set[str]:
    """The tables and figures of an earlier run, which would otherwise pass for this one's."""
    try:
        return set(filter(_OURS.fullmatch, json.loads((folder / "summary.json").read_bytes())["files"]))
    except (OSError, ValueError, KeyError, TypeError):
        return set()
