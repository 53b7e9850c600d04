"""A few sentences on what each result depends on most. Every number in them is read from a result."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ddcjax.runtime.packing import Packing

_MOST_TARGETS = 12
Results = Mapping[str, Any]


class Range(NamedTuple):
    """How far a result moves as one assumption does."""

    cause: str
    condition: str
    lower: float
    upper: float
    caveat: str = ""


def _number(value: float) -> str:
    return f"{value + 0.0:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value + 0.0:.4g}"


def _spans(values: dict[str, Any]) -> str:
    return " and ".join(
        f"{name} from {np.min(each):.6g} to {np.max(each):.6g}" for name, each in values.items()
    )


def _swept(sweep: Any, values: np.ndarray) -> Range:
    """An extreme beside a point that has no estimate is no limit: a finer grid would move it. It is left open."""
    import scipy.ndimage

    lost = ~np.isfinite(values) | (False if sweep.past_end is None else sweep.past_end)
    beside, kept = scipy.ndimage.binary_dilation(lost), np.where(lost, np.nan, values)
    cause, condition = " and ".join(sweep.grid), f"With {_spans(sweep.grid)}"
    if lost.all():
        return Range(cause, condition, np.nan, np.nan)
    ends, caveat = [np.nanmin(kept), np.nanmax(kept)], "among the points that converged" * bool(lost.any())
    for side, at in enumerate((np.nanargmin(kept), np.nanargmax(kept))):
        if beside.flat[at]:
            place = zip(sweep.grid.items(), np.unravel_index(at, kept.shape), strict=True)
            near = " and ".join(f"{name} = {axis[each]:.6g}" for (name, axis), each in place)
            ends[side], caveat = (
                (-np.inf, np.inf)[side],
                f"since near {near} it has a pole, or is not identified",
            )
    return Range(cause, condition, ends[0], ends[1], caveat)


def ranges(found: Results, subjects: Mapping[str, str], label: str) -> Iterator[Range]:
    """One for each analysis that moves an assumption."""
    position = found["targets"].labels.index(label)
    for name, result in found.items():
        if result.kind == "sweep":
            values = np.hstack([each.reshape(result.converged.size, -1) for each in result.value.values()])
            values = values[:, position]
            if np.isfinite(values).any():
                yield _swept(result, values.reshape(result.converged.shape))
        elif result.kind == "interval_bounds":
            row = result.to_frame().iloc[position]
            caveat = "" if row["converged"] else "or further, as the search did not settle"
            yield Range(
                " and ".join(result.box), f"With {_spans(result.box)}", row["lower"], row["upper"], caveat
            )
        elif result.kind == "distribution_bounds" and subjects[name] == label:
            at = int(np.argmax(result.delta))
            condition = (
                f"With shocks within a {result.divergence} divergence of {result.delta[at]:g} of the model's"
            )
            caveat = "" if result.converged[at] else "or further, as the search did not converge"
            yield Range("the shock distribution", condition, result.lower[at], result.upper[at], caveat)


def _elasticity(found: Results, label: str) -> str:
    if "sensitivity" not in found:
        return ""
    rows, packing = found["sensitivity"].to_frame().loc[label], Packing.of(found["sensitivity"].fixed)
    at_zero, sentences = np.asarray(packing.pack(found["sensitivity"].fixed)) == 0, []
    if (elasticity := rows["elasticity"][~at_zero].dropna()).any():
        by = elasticity.abs().idxmax()
        rank = "largest elasticity, in {}," if len(elasticity) > 1 else "elasticity in {}"
        sentences.append(f"Its {rank.format(by)} is {_number(elasticity[by])}.")
    # An elasticity in a parameter that is zero would hide how much that parameter matters.
    for by, row in rows[at_zero].iterrows():
        if abs(row["derivative"]) > 1e-9 * abs(row["value"]):
            sentences.append(f"Its derivative in {by}, which is held at 0, is {_number(row['derivative'])}.")
    return " ".join(sentences)


def _about(found: Results, label: str, name: str, row: Any, ranges: Iterator[Range]) -> str:
    finite = [each for each in ranges if not np.isnan([each.lower, each.upper]).any()]
    sentences = [f"{name} is {_number(row['estimate'])}, with no valid standard error."]
    widths = [(each.upper - each.lower, each.cause) for each in finite]
    if np.isfinite(row["std. error"]):
        interval = f"{_number(row['lower'])} to {_number(row['upper'])}"
        sentences = [f"{name} is {_number(row['estimate'])}, with a 95% interval of {interval}."]
        widths.append((row["upper"] - row["lower"], "sampling error"))
    sentences.append(_elasticity(found, label))
    for each in finite:
        caveat = f", {each.caveat}" if each.caveat else ""
        lower, upper = (
            _number(end) if np.isfinite(end) else "no known limit" for end in (each.lower, each.upper)
        )
        sentences.append(f"{each.condition}, it runs from {lower} to {upper}{caveat}.")
    if len({cause for _, cause in widths}) > 1 and max(widths)[0] > 0:
        sentences.append(f"Of these ranges, the widest comes from {max(widths)[1]}.")
    return " ".join(filter(None, sentences))


def _breakdown(result: Any) -> str:
    sentence = (
        f"{result.conclusion} holds in {result.share:.1%} of the range examined, {_spans(result.grid)}."
    )
    if result.region is not None and len(result.frontier):
        places = [f"{each:.6g}" for each in result.frontier[:5]] + ["..."] * (len(result.frontier) > 5)
        sentence += f" It turns at {next(iter(result.grid))} = {', '.join(places)}."
    return sentence + " Some points could not be settled." * (not result.converged)


def findings(found: Results, subjects: Mapping[str, str], descriptions: Mapping[str, str]) -> list[str]:
    """One paragraph for each estimate and target, and one for each conclusion that was put to a test."""
    frame, paragraphs = found["targets"].to_frame(), []
    # Single numbers come first, so that the entries of one long array do not crowd them out.
    labels = sorted(frame.index, key=lambda label: label not in found["targets"].value)
    for label in labels[:_MOST_TARGETS]:
        name = label + (f" ({descriptions[label]})" if label in descriptions else "")
        paragraphs.append(_about(found, label, name, frame.loc[label], ranges(found, subjects, label)))
    if len(labels) > _MOST_TARGETS:
        paragraphs.append(f"The tables hold {len(labels) - _MOST_TARGETS:,} more estimates and targets.")
    for name, result in found.items():
        if result.kind == "breakdown":
            paragraphs.append(_breakdown(result))
        elif result.kind == "profile":
            paragraphs.append(f"{result.title()}: {result.notes()[0]}")
        elif result.kind == "breakdown_delta":
            reach = f"{subjects[name]} to {result.threshold:.6g}"
            paragraphs.append(
                f"Shocks at a {result.divergence} divergence of {_number(result.delta)} can bring {reach}."
                if np.isfinite(result.delta)
                else f"The search found no shocks within a divergence of {result.largest:g} that bring {reach} "
                f"(status: {result.status})."
            )
    return paragraphs
