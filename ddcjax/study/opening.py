"""What a report says first: one sentence for each target, and what a referee would raise."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ddcjax.runtime.display import numerals
from ddcjax.runtime.display.labels import Labels
from ddcjax.study.findings import Range, ranges

Results = Mapping[str, Any]

_MOST = 12
_SOURCES = {"shocks": "other shock distributions", "equilibrium": "other equilibria", "all": "all together"}


def _span(lower: float, upper: float) -> str:
    ends = (numerals.significant(each, 3, upper - lower) for each in (lower, upper))
    return " to ".join(map(str, ends))


def _plain_ranges(found: Results, name: str) -> list[Range]:
    """The widest range over fixed parameters, unless one of them needs a caveat, which the findings give."""
    moved = {key: each for key, each in found.items() if each.kind != "distribution_bounds"}
    listed = list(ranges(moved, {}, name))
    return (
        []
        if any(each.caveat for each in listed)
        else sorted(listed, key=lambda each: each.lower - each.upper)[:1]
    )


def headlines(found: Results, labels: Mapping[str, str]) -> list[str]:
    """The targets first. With none, the estimates."""
    table, label = found["targets"].to_frame(), Labels(labels)
    summaries = [each.to_frame() for each in found.values() if each.kind == "robustness"]
    targets = [name for name in table.index if name not in found["estimates"].labels] or list(table.index)
    sentences = []
    for name in sorted(targets, key=lambda each: each not in found["targets"].value)[:_MOST]:
        row, parts = table.loc[name], []
        if np.isfinite(row["std. error"]):
            parts.append(f"sampling error allows {_span(row['lower'], row['upper'])}")
        summary = next((each.loc[name] for each in summaries if name in each.index), None)
        if summary is None:
            parts += [
                f"other values of {label(each.cause)}{' allow' * (not parts)} {_span(each.lower, each.upper)}"
                for each in _plain_ranges(found, name)
            ]
        for source, own in () if summary is None else summary.iterrows():
            if source == "equilibrium" and own["width"] == 0:
                parts.append("no other equilibrium that was found changes it")
            elif source == "fixed" or source in _SOURCES:
                cause = (
                    _SOURCES.get(source)
                    or f"other values of {' and '.join(map(label, own['what varies'].split(', ')))}"
                )
                parts.append(
                    f"{cause}{' allow' * (not parts)} {_span(own['lower'], own['upper'])}"
                    + " or more" * (not own["converged"])
                )
        value = numerals.to_error(row["estimate"], row["std. error"])
        sentences.append(f"{label(name)} is {value}{': ' * bool(parts)}{'; '.join(parts)}.")
    return sentences


def concerns(found: Results) -> list[str]:
    """What no warning has said: a fixed value that the data reject, or a range that did not settle."""
    fit, listed = found["estimates"], []
    for name, result in found.items():
        if result.kind == "profile" and np.ndim(value := fit.fixed.get(result.name, [])) == 0:
            if result.pieces and not any(lower <= value <= upper for lower, upper in result.pieces):
                allowed = " or ".join(_span(*each) for each in result.pieces)
                fixed = f"{result.name} = {numerals.exact(float(value))}"
                listed.append(f"The likelihood rejects the fixed {fixed}. It allows {allowed}.")
        elif result.kind == "interval_bounds" and not all(map(np.all, result.converged.values())):
            listed.append(f"In {name}, a bound did not settle, so the true range may be wider.")
    return listed
