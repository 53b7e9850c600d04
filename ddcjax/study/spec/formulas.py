"""The formulas of a study file, parsed into trees. No text is ever run as code."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

from ddcjax.data.limits import FORMULA_DEPTH, FORMULA_LENGTH
from ddcjax.errors import InputError, suggestion

# Each function, and how many arguments it takes.
FUNCTIONS = {
    "abs": 1,
    "exp": 1,
    "log": 1,
    "log1p": 1,
    "logistic": 1,
    "sqrt": 1,
    "max": 2,
    "min": 2,
    "where": 3,
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
KEYWORDS = ("and", "or", "not")

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*(?:\[[0-9]+(?:,[0-9]+)*\])?)
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<symbol>\*\*|[<>=!]=|\S)""",
    re.VERBOSE,
)
# What word processors and other languages write for our symbols.
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_HINTS = {
    "=": "Compare with ==.",
    ",": "The decimal mark is a point.",
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "!": "Write 'not'.",
    "if": "Write where(condition, a, b).",
    "'": "The quotation is not closed.",
    '"': "The quotation is not closed.",
}


class Expression(NamedTuple):
    """A "number", "name" or "text"; a "call" of a function or a prefix on `parts`; or a "chain".

    A chain joins its parts from left to right, and its `value` holds the operators between them. So a
    long sum is wide and not deep.
    """

    kind: str
    value: Any
    parts: tuple["Expression", ...] = ()

    def names(self) -> Iterator[str]:
        if self.kind == "name":
            yield self.value
        for part in self.parts:
            yield from part.names()


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def is_name(text: str) -> bool:
    """Whether a formula can refer to something with this name."""
    return text.isidentifier() and bool(re.fullmatch(r"\w+", text)) and text not in KEYWORDS


def parse(text: str) -> Expression:
    """The tree of a formula. Precedence rises through or, and, not, comparisons, + -, * /, signs and ^."""
    FORMULA_LENGTH.check(len(text), "The formula")
    parser = _Parser(unicodedata.normalize("NFC", text))
    tree = parser.either()
    parser.expect("", "an operator")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.position, self.depth = text, 0, 0
        self.tokens = [
            _Token(str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(text)
        ] + [_Token("end", "", len(text))]

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def fail(self, problem: str, token: _Token, hint: str = "") -> NoReturn:
        near = self.text[max(0, token.column - 20) : token.column + 20]
        raise InputError(
            f"{problem} at character {token.column + 1} of the formula, in {near!r}. {hint}".strip()
        )

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        hint = _HINTS.get(
            token.text, "Write * to multiply." * (token.kind in ("name", "number") or token.text == "(")
        )
        self.fail(
            f"Expected {wanted}, but found {repr(token.text[:20]) if token.text else 'the end'}", token, hint
        )

    def expect(self, text: str, wanted: str) -> None:
        if self.next.text != text:
            self.unexpected(wanted)
        self.take()

    def nested(self, rule: Callable[[], Expression]) -> Expression:
        self.depth += 1
        FORMULA_DEPTH.check(self.depth, "The formula")
        tree = rule()
        self.depth -= 1
        return tree

    def chain(self, rule: Callable[[], Expression], symbols: tuple[str, ...]) -> Expression:
        parts, operators = [rule()], list[str]()
        while self.next.text in symbols:
            if operators and symbols is COMPARISONS:
                self.fail("Comparisons cannot be chained", self.next, "Join them with 'and'.")
            operators.append(self.take().text)
            parts.append(rule())
        return Expression("chain", tuple(operators), tuple(parts)) if operators else parts[0]

    def either(self) -> Expression:
        return self.chain(self.both, ("or",))

    def both(self) -> Expression:
        return self.chain(self.negation, ("and",))

    def negation(self) -> Expression:
        if self.next.text == "not":
            return Expression("call", self.take().text, (self.nested(self.negation),))
        return self.chain(self.sum, COMPARISONS)

    def sum(self) -> Expression:
        return self.chain(self.product, ("+", "-"))

    def product(self) -> Expression:
        return self.chain(self.signed, ("*", "/"))

    def signed(self) -> Expression:
        if self.next.text in ("+", "-"):
            sign, operand = self.take().text, self.nested(self.signed)
            return operand if sign == "+" else Expression("call", "negative", (operand,))
        base = self.atom()
        if self.next.text != "^":
            return base
        return Expression("chain", (self.take().text,), (base, self.nested(self.signed)))

    def atom(self) -> Expression:
        if self.next.text in KEYWORDS or (self.next.kind in ("symbol", "end") and self.next.text != "("):
            self.unexpected("a number, a name or '('")
        token = self.take()
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                self.fail("The number is too large", token)
            return Expression("number", float(token.text))
        if token.kind == "text":
            return Expression("text", token.text[1:-1])
        if token.kind == "name":
            return self.call(token) if self.next.text == "(" else Expression("name", token.text)
        inner = self.nested(self.either)
        self.expect(")", "')'")
        return inner

    def call(self, name: _Token) -> Expression:
        if name.text not in FUNCTIONS:
            hint = suggestion("log" if name.text == "ln" else name.text, FUNCTIONS)
            self.fail(f"Unknown function {name.text[:40]!r}", name, f"{hint} To multiply, write *.")
        parts: list[Expression] = []
        while not parts or self.next.text == ",":
            self.take()
            parts.append(self.nested(self.either))
        self.expect(")", "')'")
        if len(parts) != FUNCTIONS[name.text]:
            self.fail(f"{name.text} takes {FUNCTIONS[name.text]} argument(s), not {len(parts)},", name)
        return Expression("call", name.text, tuple(parts))
