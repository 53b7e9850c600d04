"""The labels that a user prefers to the names of parameters and targets."""

import re
import unicodedata
from collections.abc import Mapping

from ddcjax.errors import InputError

#: The letter for each name that spells one, such as "beta" and "Sigma".
GREEK = {
    (name if code > 0x3A9 else name.capitalize()): chr(code)
    for code in (*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3B1, 0x3C2), *range(0x3C3, 0x3CA))
    for name in [unicodedata.name(chr(code)).split()[-1].lower().replace("lamda", "lambda")]
}


class Labels:
    """Puts labels in place of names. An entry such as "cost[1]" takes the label of "cost", unless it has its own."""

    def __init__(self, labels: Mapping[str, str] | None = None) -> None:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(
            isinstance(text, str) for pair in labels.items() for text in pair
        ):
            raise InputError(
                f"labels must map names to text, such as {{'RC': 'Replacement cost'}}, not {labels!r:.60}."
            )
        self.labels = {name: label for name, label in labels.items() if name}

    def __call__(self, name: str) -> str:
        stem, bracket, rest = name.partition("[")
        return self.labels.get(name, self.labels.get(stem, stem) + bracket + rest)

    def within(self, phrase: str) -> str:
        """A heading such as "beta at lower". A name that could be one of its words is replaced only as its subject."""
        if self(phrase) != phrase or not self.labels:
            return self(phrase)
        patterns = [
            rf"^{re.escape(name)}(?=:| at | from$| to$)|(?<= of ){re.escape(name)}(?=$| [<>≤≥])"
            if name.isalpha() and (name.islower() or name.istitle()) and name not in GREEK
            else rf"(?<!\w){re.escape(name)}(?!\w)"
            for name in sorted(self.labels, key=len, reverse=True)
        ]
        return re.sub("|".join(patterns), lambda found: self.labels[found[0]], phrase)
