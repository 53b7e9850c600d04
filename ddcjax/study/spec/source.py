"""A study file as text: reading it, and saying where in it a mistake lies."""

import contextlib
import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ddcjax.data import limits
from ddcjax.data.readers.files import as_utf8, read_bytes
from ddcjax.errors import InputError, suggestion
from ddcjax.study.spec.messages import in_toml

BUNDLED = Path(__file__).parents[1] / "bundled"

_KEY = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
_DOTTED = re.compile(rf"\s*(\[*)\s*({_KEY}(?:\s*\.\s*{_KEY})*)\s*[\]=]")
# What the offending line looks like, and what to do about it.
_HINTS = {
    r"[“”„‘’]": 'Use straight quotes (") in place of curly ones.',
    r'"[^"]*\\': "Write a path with / or in single quotes.",
    r"=\s*-?\d+,\d": "The decimal mark is a point.",
    r"=\s*-?\.\d": "Write a digit before the point: 0.5.",
    r"(?i)=\s*(true|false|yes|no)\b": "Write true or false, in small letters.",
    r"^[^=\"']*[^\x00-\x7f][^=\"']*[=\]]": "A key with other than English letters needs quotes.",
    r"=\s*[-(]*[^\W\d]|=[^\"'#]*[*/^]": "Text and formulas need quotes.",
}


class PlacedError(InputError):
    """An error that already says where in the study file it lies."""


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def find_study(name: str) -> Path:
    """The file that a command's argument stands for: a path, or the name of a bundled study."""
    path = Path(name).expanduser()
    if path.suffix or path.is_file():
        return path
    own = path.parent / f"{path.name}.toml"
    if name in bundled_names():
        if own.is_file():
            raise InputError(
                f"{name!r} is a bundled study, but there is also {own}. For that one, type {own}."
            )
        return BUNDLED / own.name
    if own.is_file():
        return own
    known = [*bundled_names(), *sorted(each.name for each in path.parent.glob("*.toml"))]
    raise InputError(f"There is no study file or bundled study {name!r}. {suggestion(name, known)}")


@dataclass(frozen=True)
class StudyFile:
    path: Path
    text: str

    @classmethod
    def read(cls, path: Path) -> "StudyFile":
        data = read_bytes(path, limits.TEXT_SIZE)
        declared = re.search(rb"""(?ms)\A(?:(?!^[ \t]*\[).)*?^encoding *= *["']([\w-]+)""", data[:4096])
        # An editor may have saved the file as UTF-8 since its code page was declared.
        is_utf8 = data.decode(errors="ignore").encode() == data
        text = as_utf8(data, path.name, declared[1].decode() if declared and not is_utf8 else None).decode()
        # Text pasted from a web page or a PDF carries spaces that TOML does not know.
        return cls(path, re.sub("[\u200b\ufeff]", "", re.sub("[\xa0\u2007\u2009\u202f]", " ", text)))

    def tables(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.text)
        except RecursionError:
            raise PlacedError(f"{self.path.name} is nested too deeply to be a study file.") from None
        except ValueError as error:
            number = re.search(r"at line (\d+)", str(error))
            line = self.text.split("\n")[int(number[1]) - 1].strip()[:200] if number else ""
            hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
            hint = "Each key may be set once." if "overwrite" in str(error) else next(hints, "")
            shown = f", in {line[:80]!r}" if line else ""
            raise PlacedError(f"{self.path.name} is not valid TOML: {error}{shown}. {hint}".strip()) from None

    def beside(self, name: str) -> Path:
        """A path that the study names, which is relative to the study's own folder."""
        if re.search(r"[\x00-\x1f]", name):
            raise InputError(f"The path {name!r} holds an escape. Write it with / or in single quotes.")
        return self.path.parent / Path(name.strip().replace("\\", "/")).expanduser()

    def line_of(self, keys: Sequence[str]) -> int | None:
        """The first line that shares the most of these nested keys. `tomllib` keeps no positions."""
        table: list[str] = []
        best, most = None, 0
        for number, line in enumerate(self.text.split("\n"), 1):
            if match := _DOTTED.match(line[:1000]):
                parts = [part.strip("\"'").casefold() for part in re.findall(_KEY, match[2])]
                table = parts if match[1] else table
                path = parts if match[1] else table + parts
                shared = min(len(path), len(keys))
                if shared > most and path[:shared] == [key.casefold() for key in keys[:shared]]:
                    best, most = number, shared
        return best

    def error(self, keys: Sequence[str], message: str) -> PlacedError:
        line = self.line_of(keys)
        place = self.path.name + (f", line {line}" if line else "") + (f" ({'.'.join(keys)})" if keys else "")
        return PlacedError(f"{place}: {in_toml(message)}")

    @contextlib.contextmanager
    def at(self, *keys: str) -> Iterator[None]:
        """Give any InputError inside the block the place of these keys."""
        try:
            yield
        except PlacedError:
            raise
        except InputError as error:
            raise self.error(keys, str(error)) from error
