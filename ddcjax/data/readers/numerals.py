"""Numbers as people write them: with either decimal mark, and with or without thousands marks."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddcjax.errors import InputError

# "None" is absent on purpose: it is a common name for an action.
MISSING = (
    r"(?:|\.|\.[a-z]|\.\.|n/?a|-?nan|nat|null|<na>|\\n|"
    r"#(?:n/a|na|div/0!|value!|ref!|num!|null!|name\?))"
)


def _pattern(point: str, thousands: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:[eE][+-]?[0-9]+|[dD][+-][0-9]+)?"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NUMBER = {mark: re.compile(pattern) for mark, pattern in _PATTERNS.items()}
_MISSING = re.compile(MISSING, re.IGNORECASE)


class AmbiguousNumber(InputError):
    """A column reads differently under the two decimal marks."""


@dataclass(frozen=True)
class Notation:
    """What is known of a file's numbers: its decimal mark, stated or seen elsewhere, and its delimiter."""

    stated: str | None = None
    seen: str | None = None
    delimiter: str = ","

    def __post_init__(self) -> None:
        if self.stated not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.stated!r}.")


def _marks(text: str) -> list[str]:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text.strip())]


def is_number(text: str) -> bool:
    return bool(_marks(text))


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text.strip()))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some cells can be read under one mark only and none under the other only."""
    marks = {found[0] for found in map(_marks, cells) if len(found) == 1}
    return marks.pop() if len(marks) == 1 else None


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def tidied(texts: Sequence[str] | np.ndarray) -> pa.Array:
    """Cells without stray spaces, and with plain digits and minus signs."""
    array = pa.array(texts, pa.large_string())
    if not pc.all(pc.string_is_ascii(array)).as_py():
        array = pc.replace_substring(pc.utf8_normalize(array, "NFKC"), "−", "-")
    return pc.utf8_trim_whitespace(array)


def which_missing(texts: Sequence[str] | np.ndarray) -> np.ndarray:
    return _matches(tidied(texts), f"(?i){MISSING}")


def which_numbers(texts: Sequence[str] | np.ndarray) -> np.ndarray:
    return _matches(tidied(texts), "|".join(_PATTERNS.values()))


def parse_numbers(
    texts: Sequence[str] | np.ndarray, notation: Notation, where: Callable[[int], str]
) -> np.ndarray:
    """Cells as numbers, under one decimal mark. `where(i)` says "Column 'x' holds 'y' in line 3"."""
    array = tidied(texts)
    if _matches(array, "-?[0-9]{1,18}").all():
        return np.array(array.cast(pa.int64()))
    valid = {mark: _matches(array, _PATTERNS[mark]) for mark in notation.stated or ".,"}
    marks = [mark for mark in valid if valid[mark].all()]
    if not marks:
        bad = ~np.logical_or.reduce(list(valid.values()))
        if bad.any():
            under = f" with the decimal mark {notation.stated!r}" if notation.stated else ""
            raise InputError(f"{where(int(bad.argmax()))}. It must be a finite number{under}.")
        rarer = int(max(valid.values(), key=np.sum).argmin())
        raise InputError(f"{where(rarer)}, but other cells have the other decimal mark. Use one throughout.")
    mark = marks[0] if len(marks) == 1 else _settled_mark(array, notation, where)
    array = pc.replace_substring_regex(array, "[, '’]" if mark == "." else "[. '’]", "")
    array = pc.replace_substring_regex(pc.replace_substring(array, ",", "."), "[dD]", "e")
    numbers = np.array(array.cast(pa.float64()))
    if np.isinf(numbers).any():
        raise InputError(f"{where(int(np.isinf(numbers).argmax()))}. It must be a finite number.")
    return numbers


def _settled_mark(array: pa.Array, notation: Notation, where: Callable[[int], str]) -> str:
    """The mark for cells that are valid under both, such as 1.234."""
    commas, points = _matches(array, ".*,.*"), _matches(array, r".*\..*")
    if notation.seen or not (commas.any() or points.any()):
        return notation.seen or "."
    # A point is a decimal point, unless the delimiter or cells such as 504 beside 2.353 suggest otherwise.
    doubt = notation.delimiter == ";" or _matches(array, "[0-9]{3}").any()
    if commas.any() or doubt:
        raise AmbiguousNumber(
            f"{where(int((commas | points).argmax()))}, where the mark may separate decimals or thousands. "
            "Set decimal='.' or decimal=',' to say which mark the decimals have."
        )
    return "."
