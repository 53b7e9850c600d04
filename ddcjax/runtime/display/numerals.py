"""Numbers rounded as a journal prints them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

MINUS, MISSING = "−", "–"
# Between these powers of ten a number is written out.
_LEAST_POWER, _GREATEST_POWER = -4, 8
_MOST_DIGITS = 10
_RAISED = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
_IN_PROSE = re.compile(r"(?<![^\s(\[=])(-?)(\d+(?:\.\d+)?)(?:e([-+]\d+))?(?![\w-])")


@dataclass(frozen=True)
class Numeral:
    """A rounded number, split where a column aligns it: `whole` is all that precedes the decimal point."""

    whole: str
    fraction: str = ""
    exponent: int | None = None
    bracketed: bool = False

    @property
    def head(self) -> str:
        return "(" * self.bracketed + self.whole

    @property
    def tail(self) -> str:
        power = "" if self.exponent is None else "×10" + str(self.exponent).translate(_RAISED)
        return "." * bool(self.fraction) + self.fraction + power + ")" * self.bracketed

    def __str__(self) -> str:
        return self.head + self.tail


def power_of(value: float, digits: int = 15) -> int:
    """The power of ten of the first digit, once `value` is rounded to `digits` digits."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _written(value: float, last: int, exponent: int | None = None) -> Numeral:
    """`value` down to the digit of the power `last`, as a multiple of 10^`exponent`."""
    scaled = Decimal(float(value)).scaleb(-(exponent or 0))
    decimals = max(0, (exponent or 0) - last)
    whole, _, fraction = format(abs(scaled), f"{',' * (abs(scaled) >= 10_000)}.{decimals}f").partition(".")
    return Numeral(MINUS * bool(value < 0 and (whole + fraction).strip("0")) + whole, fraction, exponent)


def _exponent(power: int) -> int | None:
    return None if _LEAST_POWER <= power <= _GREATEST_POWER else power


def significant(value: float, digits: int = 4, apart: float = math.nan) -> Numeral:
    """`value` to `digits` digits, or more if it takes more to show a difference of the size `apart`."""
    if not math.isfinite(value):
        return Numeral(MISSING if math.isnan(value) else MINUS * bool(value < 0) + "∞")
    if value == 0:
        return Numeral("0")
    for gap, shown in ((apart, 2), (1 - abs(value), 1)):
        # The second keeps a discount factor or a probability that is just below 1 from being printed as 1.
        if (
            math.isfinite(gap)
            and gap > 0
            and (needed := power_of(value) - power_of(gap, 4) + shown) <= _MOST_DIGITS
        ):
            digits = max(digits, needed)
    power = power_of(value, digits)
    return _written(value, power - digits + 1, _exponent(power))


def exact(value: float, digits: int = 6) -> Numeral:
    """A value that someone chose, such as a grid point: no more than `digits` digits, and no trailing zeros."""
    numeral = significant(value, digits)
    return replace(numeral, fraction=numeral.fraction.rstrip("0"))


def formatted(value: float, form: str) -> Numeral:
    """`value` with the digits that one of Python's formats gives it."""
    if not math.isfinite(value):
        return significant(value)
    digits, _, power = format(value + 0.0, form).partition("e")
    whole, _, fraction = digits.partition(".")
    return Numeral(whole.replace("-", MINUS), fraction, int(power) if power else None)


def distinct(values: Sequence[float]) -> list[Numeral]:
    """Each of `values` as `exact` gives it, with digits enough to tell them apart."""
    count = len({repr(float(value)) for value in values})
    for digits in range(6, 18):
        if len(set(numerals := [exact(value, digits) for value in values])) == count:
            break
    return numerals


def to_error(value: float, error: float, digits: int = 2) -> Numeral:
    """`value` down to the last of its standard error's first `digits` digits."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return significant(value, digits + 2)
    last, power = power_of(error, digits) - digits + 1, power_of(max(abs(value), error), digits + 2)
    if power - last >= _MOST_DIGITS + digits:
        return exact(value, _MOST_DIGITS)  # Such an error is rounding, and says nothing of the digits.
    return _written(value, last, _exponent(power))


def with_error(value: float, error: float, digits: int = 2) -> tuple[Numeral, Numeral]:
    """An estimate and its standard error in brackets, to the same decimal place."""
    estimate, own = to_error(value, error, digits), significant(error, digits)
    if math.isfinite(error) and 0 < abs(value) < 1e4 * error:
        own = _written(error, power_of(error, digits) - digits + 1, estimate.exponent)
    return estimate, replace(own, bracketed=True)


def typeset(text: str) -> str:
    """A sentence with real minus signs and exponents: -1e-05 becomes −1×10⁻⁵."""

    def respelt(found: re.Match[str]) -> str:
        sign, digits, power = found.groups()
        return str(Numeral(MINUS * bool(sign) + digits, exponent=int(power) if power else None))

    return _IN_PROSE.sub(respelt, text).replace(" >= ", " ≥ ").replace(" <= ", " ≤ ")
