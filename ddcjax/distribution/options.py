"""The options of the public functions, declared for editors and for `help`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar

Public = TypeVar("Public", bound=Callable[..., Any])


class _Shared(TypedDict, total=False):
    hold: Any
    form: str
    scrambles: int | None
    seed: int
    draws: int | None
    starts: int | Sequence[Mapping[str, Any]]


class MomentOptions(_Shared, total=False):
    sequence: str
    spread: float | None
    smoothing: float | None
    tie: float


class FitOptions(_Shared, total=False):
    normalise: Sequence[str] | str
    invariance: Any
    least_probability: float
    resolution: float
    covariance: str | None


class AnyOptions(MomentOptions, FitOptions, total=False):
    pass


def shows_options(*engines: Callable[..., Any]) -> Callable[[Public], Public]:
    """Put the engines' optional arguments, with their defaults, in place of **options in a signature."""
    given = (each for engine in engines for each in inspect.signature(engine).parameters.values())
    options = {
        each.name: each.replace(kind=each.KEYWORD_ONLY) for each in given if each.default is not each.empty
    }

    def declare(function: Any) -> Any:
        signature = inspect.signature(function)
        function.__signature__ = signature.replace(
            parameters=[*[*signature.parameters.values()][:-1], *options.values()]
        )
        return function

    return declare
