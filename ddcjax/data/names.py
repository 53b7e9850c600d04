"""Names as people type them: in any letter case and with stray spaces."""

import unicodedata
from collections.abc import Sequence

from ddcjax.errors import InputError, require_known


def fold(name: object) -> str:
    """The form in which two spellings of one name are equal."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").split()).casefold()


def find(name: object, known: Sequence[object]) -> int | None:
    """The position of `name` in `known`. An exact match wins over one in another spelling."""
    matches = [i for i, each in enumerate(known) if str(each) == str(name)]
    matches = matches or [i for i, each in enumerate(known) if fold(each) == fold(name)]
    if len(matches) > 1:
        places = " and ".join(f"{str(known[i])!r} (number {i + 1})" for i in matches[:2])
        raise InputError(f"The name {name!r} fits both {places}. Rename one of them.")
    return matches[0] if matches else None


def action_names(given: Sequence[str] | str, actions: Sequence[str]) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(given)
    for name in names:
        require_known(name, actions, "action")
    return names


def label(value: object) -> str:
    """A value as a person would write it: 3 for 3.0."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
