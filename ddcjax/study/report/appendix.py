"""One LaTeX document that gathers a study's findings, tables, figures and notes."""

from collections.abc import Iterable, Mapping

from ddcjax.runtime.display import journal, latex_tables
from ddcjax.runtime.display.latex_text import escape, stand_ins
from ddcjax.runtime.display.numerals import typeset
from ddcjax.study.results import StudyResults
from ddcjax.study.spec.messages import for_readers

_ROWS_ON_A_PAGE = 45
_PREAMBLE = r"""\documentclass[10pt,a4paper]{article}
\usepackage[margin=1in]{geometry}
\usepackage{booktabs,graphicx}
\setlength{\parindent}{0pt}\setlength{\parskip}{0.6ex}\raggedbottom\sloppy
"""


def _prose(text: str) -> str:
    return escape(typeset(for_readers(text)))


def _listed(title: str, items: Iterable[str]) -> list[str]:
    lines = [rf"\item{{}} {_prose(each)}" for each in items]
    return [rf"\section*{{{title}}}", r"\begin{itemize}", *lines, r"\end{itemize}"] if lines else []


def _pairs(title: str, pairs: Mapping[str, str]) -> list[str]:
    def cell(width: float, text: str) -> str:
        return rf"\parbox[t]{{{width}\linewidth}}{{\raggedright\strut {text}\strut}}"

    rows = [
        rf"{cell(0.25, escape(name))}\hfill{cell(0.73, escape(text))}\par" for name, text in pairs.items()
    ]
    return [rf"\section*{{{title}}}", *rows] if rows else []


def _figure(stem: str) -> str:
    return rf"\begin{{center}}\fitted{{figures/{stem}.pdf}}\end{{center}}"


def appendix(found: StudyResults, entries: Mapping[str, tuple[str, journal.Table, list[str]]]) -> str:
    """`entries` holds each result's title, table and figures, in the order of the report."""
    opening = [
        stem for name, (_, _, stems) in entries.items() if found[name].kind == "robustness" for stem in stems
    ]
    body = [
        rf"{{\Large\bfseries {escape(found.heading)}\par}}",
        _prose(found.description),
        *map(_figure, opening),
    ]
    body += _listed("Findings", found.headlines()) + _listed("Read these first", found.concerns())
    body += _pairs("Model", found.model) + _pairs("Data", found.data)
    for number, (name, (title, table, stems)) in enumerate(entries.items(), 1):
        body.append(rf"\subsection*{{Table {number}. {_prose(title)}}}")
        panels = latex_tables.tabulars(table, _ROWS_ON_A_PAGE) if table.n_rows else []
        body += [rf"\nopagebreak{{\centering {each}\par}}\medskip" for each in panels]
        body.append(rf"\nopagebreak{{\small {_prose(' '.join(found[name].notes()))}\par}}")
        body += [_figure(stem) for stem in stems if stem not in opening]
    versions = ", ".join(f"{name} {version}" for name, version in found.versions.items())
    text = "\n\n".join([*body, rf"\vfill{{\small Computed with {escape(versions)}.}}"])
    # A figure keeps its own size unless that would not fit.
    fitted = (
        r"\newcommand{\fitted}[1]{\sbox0{\includegraphics{#1}}\includegraphics[keepaspectratio,"
        r"height=0.85\textheight,width=\ifdim0.8\wd0>\linewidth\linewidth\else0.8\wd0\fi]{#1}}"
    )
    return f"{_PREAMBLE}{fitted}\n{stand_ins(text)}\\begin{{document}}\n{text}\n\\end{{document}}\n"
