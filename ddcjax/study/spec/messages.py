"""The library's messages as the author of a study file should see them."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ddcjax.errors import ConvergenceWarning, DataWarning, ValidityWarning

# The library names its options as a Python caller would write them.
_RESPELLINGS: dict[str, Any] = {
    r"\b([a-z_]+)=(True|False)\b": lambda found: f"{found[1]} = {found[2].lower()}",
    r"\bchoices=\{(.*?)\}": lambda found: f"choices = {{ {found[1].replace(': ', ' = ')} }}",
    r"\bbins=\{.*?: edges\}": "bins under [states.NAME]",
    r"Use transitions\.align_choices\(panel, lag=(-?1)\)": r"Set choice_lag = \1 under [data]",
    r"use transitions\.since_reset\(panel, actions, reset=(.*?)\)\.": r"set since_reset = \1 under [states.NAME].",
    r"stimate the transitions by frequency": "stimate the transitions with method = 'frequency'",
    r"goes in terminal=": "takes terminal = true",
}


def in_toml(message: str) -> str:
    """`message`, with any option that it recommends spelt so that it can be pasted into a study file."""
    for pattern, replacement in _RESPELLINGS.items():
        message = re.sub(pattern, replacement, message)
    return message


def for_readers(text: str) -> str:
    """A result's text for someone who has its files and not the result itself."""
    return text.replace("to_frame()", "the CSV file")


@contextmanager
def collecting(messages: list[str]) -> Iterator[None]:
    """Add the text of our own warnings to `messages`, once each. Other warnings are shown as usual."""
    ours, show = (ConvergenceWarning, DataWarning, ValidityWarning), warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *place: object) -> None:
        if not issubclass(category, ours):
            show(message, category, *place)  # type: ignore[arg-type]
        elif (text := in_toml(str(message))) not in messages:
            messages.append(text)

    with warnings.catch_warnings():
        for category in ours:
            warnings.simplefilter("always", category)
        warnings.showwarning = record  # type: ignore[assignment]
        yield
