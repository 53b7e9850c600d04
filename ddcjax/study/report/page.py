"""A study's results as files: one offline page, a summary, and tables and figures for a paper."""

import base64
import hashlib
import json
import math
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from ddcjax.runtime.display import journal, latex_tables, tables
from ddcjax.runtime.display.labels import Labels
from ddcjax.runtime.display.numerals import typeset
from ddcjax.runtime.results import Result
from ddcjax.study import opening
from ddcjax.study.report.appendix import appendix
from ddcjax.study.report.gallery import Renderer
from ddcjax.study.report.slider import SCRIPT, slider
from ddcjax.study.results import StudyResults
from ddcjax.study.spec.messages import for_readers

SUMMARY_VERSION = 1

# Each part of the page, in order, and the kinds of result that it holds. Any other kind comes last.
_PARTS = {
    "All the assumptions": ("robustness",),
    "Estimates": ("fit", "delta_method", "bootstrap", "monte_carlo"),
    "Fit": ("goodness_of_fit",),
    "Elasticities": ("sensitivity", "local_table"),
    "Sweeps": ("sweep", "profile"),
    "Bounds": (
        "interval_bounds",
        "distribution_bounds",
        "distribution_bounds_grid",
        "distribution_bounds_box",
        "distribution_by_target",
        "distribution_confidence_sets",
        "monotonicity",
    ),
    "Breakdown points": ("breakdown", "breakdown_delta"),
}


def heading(found: StudyResults, name: str) -> str:
    """A result's title, with its target where it does not know that target's name."""
    title, subject = found[name].title(), found.subjects.get(name, "")
    return title if found[name].kind == "breakdown" or not subject else f"{subject}: {title}"


def _plain(value: Any) -> Any:
    """Numbers, text, lists and dicts, with None for what JSON cannot hold."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _described(found: StudyResults, name: str) -> dict[str, Any]:
    result: Result = found[name]
    frame = result.summary()
    labels = [] if isinstance(frame.index, pd.RangeIndex) else frame.index.names
    rows = [
        [*(np.array(index, object).ravel() if labels else ()), *row]
        for index, row in zip(frame.index, frame.astype(object).to_numpy(), strict=True)
    ]
    table = {"columns": [*labels, *frame.columns], "rows": rows}
    return {"kind": result.kind, "title": heading(found, name), **table, "notes": result.notes()}


def _summary(found: StudyResults, names: list[str]) -> dict[str, Any]:
    fit, targets = found["estimates"], found["targets"]
    return {
        "format_version": SUMMARY_VERSION,
        "study": found.name,
        "title": found.heading,
        "fingerprint": found.fingerprint,
        "versions": found.versions,
        "data": found.data,
        "estimator": fit.estimator,
        "converged": fit.converged,
        "criterion": fit.criterion,
        "log_likelihood": fit.log_likelihood if fit.likelihood else None,
        "params": {name: fit.params[name] for name in fit.names},
        "fixed": fit.fixed,
        "targets": {name: value for name, value in targets.value.items() if name not in fit.params},
        "errors": targets.errors,
        "standard_errors": targets.standard_error,
        "elasticities": found["sensitivity"].elasticity if "sensitivity" in found.results else {},
        "findings": found.findings(),
        "warnings": found.warnings,
        "failures": found.failures,
        "results": {name: _described(found, name) for name in found.results},
        "files": names,
    }


def _by_part(found: StudyResults) -> dict[str, list[str]]:
    """The names of the results in each part of the report."""
    parts: dict[str, list[str]] = {title: [] for title in [*_PARTS, "Other results"]}
    for name, result in found.results.items():
        parts[
            next((title for title, kinds in _PARTS.items() if result.kind in kinds), "Other results")
        ].append(name)
    return {title: names for title, names in parts.items() if names}


def _title(found: StudyResults, name: str) -> str:
    return Labels(found.labels).within(heading(found, name))


def _page(found: StudyResults, rounded: dict[str, journal.Table], images: dict[str, dict[str, bytes]]) -> str:
    def entry(name: str) -> dict[str, Any]:
        return {
            "name": name,
            "opens": found[name].kind == "robustness",
            "title": _title(found, name),
            "table": Markup(journal.to_html(rounded[name]) if rounded[name].n_rows else ""),
            "notes": list(map(for_readers, found[name].notes())),
            "images": {stem: base64.b64encode(image).decode() for stem, image in images[name].items()},
        }

    text = files("ddcjax.study.report").joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(text).render(
        found=found,
        parts={title: list(map(entry, names)) for title, names in _by_part(found).items()},
        concerns=opening.concerns(found.results),
        findings=[typeset(Labels(found.labels).within(each)) for each in found.findings()],
        slider=slider(found),
        script=Markup(SCRIPT),
        script_hash=base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode(),
    )


def documents(found: StudyResults, gallery: Renderer) -> dict[str, bytes]:
    """Each file of the report: its path within the output folder, and its content."""
    contents, images = {}, {}
    frames = {name: (result.journal_frame(2), result.to_frame()) for name, result in found.results.items()}
    if found.data:
        frames["data"] = (pd.Series(found.data, name="value").rename_axis("data").to_frame(),) * 2
    rounded = {name: journal.tabulate(printed, found.labels) for name, (printed, _) in frames.items()}
    for name, (_, whole) in frames.items():
        contents[f"tables/{name}.tex"] = latex_tables.to_latex(rounded[name]).encode()
        contents[f"tables/{name}.csv"] = tables.to_csv(whole).encode()
    for name, result in found.results.items():
        gallery.add(name, result, found.subjects.get(name), found.labels)
        drawn = gallery.images(name)
        contents |= {f"figures/{stem}.pdf": forms["pdf"] for stem, forms in drawn.items()}
        images[name] = {stem: forms["svg"] for stem, forms in drawn.items()}
    summary = _plain(_summary(found, sorted(contents)))
    text = json.dumps(summary, indent=1, ensure_ascii=False, allow_nan=False)
    ordered = (name for names in _by_part(found).values() for name in names)
    entries = {name: (_title(found, name), rounded[name], list(images[name])) for name in ordered}
    pages = {
        "report.html": _page(found, rounded, images),
        "appendix.tex": appendix(found, entries),
        "summary.json": f"{text}\n",
    }
    return contents | {name: page.encode() for name, page in pages.items()}
