"""The tables and keys of a study file. docs/study-files.md describes each."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WrapValidator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from ddcjax.data.names import fold
from ddcjax.errors import InputError, suggestion
from ddcjax.study.spec.formulas import is_name
from ddcjax.study.spec.source import StudyFile

AnySpec = TypeVar("AnySpec", bound="Spec")
FORMAT_KEYS = ("encoding", "delimiter", "decimal", "sheet", "header_line")


def shorthand(key: str) -> BeforeValidator:
    """Let `name = value` stand for `name = { key = value }`."""
    return BeforeValidator(lambda given: given if isinstance(given, dict) else {key: given})


def _one_of(description: str) -> WrapValidator:
    """Give a choice between types one message, in place of one for each type."""

    def validate(given: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            return handler(given)
        except ValidationError:
            raise ValueError(f"Expected {description}, not {given!r:.60}.") from None

    return WrapValidator(validate)


def _name(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    if not is_name(text):
        raise ValueError(
            f"A formula cannot use the name {text!r}. Use letters, digits and _, with a letter first."
        )
    return text


def _file_name(text: str) -> str:
    if not re.fullmatch(r"[a-z0-9_]{1,64}", text):
        raise ValueError("An analysis gives its name to files, so use small English letters, digits and _.")
    return text


def _as_meant(value: Any, annotation: Any) -> Any:
    """1e4 is a whole number, and a word from a fixed list matches in any letter case."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    is_word = any(get_origin(each) is Literal for each in (annotation, *get_args(annotation)))
    return fold(value) if is_word and isinstance(value, str) else value


Number = Annotated[float, Field(allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Name = Annotated[str, AfterValidator(_name)]
Listed = BeforeValidator(lambda given: given if isinstance(given, list) else [given])
Names = Annotated[list[str], Listed]
Numbers = Annotated[list[Number], Listed, Field(min_length=1)]
Formula = Annotated[str, BeforeValidator(lambda given: str(given) if type(given) in (int, float) else given)]
NumberOrList = Annotated[Number | list[Number] | list[list[Number]], _one_of("a number or a list of numbers")]
Box = Annotated[dict[str, Annotated[list[Number], Field(min_length=2, max_length=2)]], Field(min_length=1)]


class Spec(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _read_keys(cls, given: Any) -> Any:
        """Our own keys match in any letter case. An unknown one is refused, unless the table is open."""
        if not isinstance(given, dict):
            return given
        known, table = {field.alias or name: field for name, field in cls.model_fields.items()}, {}
        for key, value in given.items():
            if fold(key) in table:
                raise ValueError(f"The key {fold(key)!r} is set twice. Keep one of the two.")
            if fold(key) in known:
                table[fold(key)] = _as_meant(value, known[fold(key)].annotation)
            elif cls.model_config["extra"] == "allow":
                table[key] = value
            else:
                context = {"key": key, "hint": _home_of(key) or suggestion(key, known)}
                raise PydanticCustomError("unknown_key", "", context)
        return table

    def given(self, *keys: str) -> dict[str, Any]:
        """Those of these keys that the file sets, so that the library's defaults hold for the rest."""
        return {key: getattr(self, key) for key in keys if key in self.model_fields_set}


class OpenSpec(Spec):
    """A table whose other keys are the options of the function that it names."""

    model_config = ConfigDict(extra="allow")

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class FileSpec(Spec):
    file: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_line: Annotated[int, Field(ge=0)] | None = None

    def form(self) -> dict[str, Any]:
        return self.given(*FORMAT_KEYS)


class DataSpec(FileSpec):
    format: Literal["panel", "rust"] = "panel"
    groups: Annotated[list[int], Listed] = [4]
    unit: Annotated[str | Literal[False] | None, _one_of("the name of a column, or false")] = None
    period: Annotated[str | list[str] | None, _one_of("the name of a column, or a list of names")] = None
    choice: Annotated[
        str | list[str] | dict[str, str] | None,
        _one_of("a column, one for each player, or one for each action"),
    ] = None
    wide: bool = False
    chosen: str | None = None
    covariates: Annotated[list[Name], Listed] = []
    first_period: int | None = None
    weight: str | None = None
    increment: str | None = None
    choices: dict[str, str] | None = None
    period_step: Annotated[int | Number | str | None, _one_of("a number, or a word such as 'month'")] = None
    day_first: bool | None = None
    drop_missing: bool = False
    drop_duplicates: bool = False
    skip_first: bool = False
    choice_lag: Annotated[int, Field(ge=-1, le=1)] = 0


class TransitionsSpec(FileSpec):
    method: Literal["frequency", "increments", "file", "sparse"]
    reset: Names = []
    step_after_reset: bool = True
    reset_from: int | None = None
    unvisited: Literal["stay", "uniform", "error"] = "stay"
    exogenous: bool = False
    files: dict[str, str] = {}


class AR1Spec(Spec):
    rho: Number
    sigma: Number
    points: Count
    mean: Number = 0.0
    method: str = "rouwenhorst"


class StateSpec(Spec):
    column: str | None = None
    size: Count | None = None
    first_state: int | None = None
    bins: Annotated[Count | list[float] | None, _one_of("a number of bins, or a list of their edges")] = None
    levels: Annotated[
        list[int] | list[Number] | list[str] | None, _one_of("a list of numbers or of labels")
    ] = None
    since_reset: Names = []
    next: Formula | None = None
    ar1: AR1Spec | None = None
    initial: Numbers | None = None
    derived: bool = False
    last_actions: Names = []
    transitions: TransitionsSpec | None = None


class ActionSpec(Spec):
    utility: Formula
    available: Formula | None = None
    terminal: bool = False


class OutcomeSpec(Spec):
    value: dict[str, Formula] = {}
    column: str | None = None
    log: bool = False
    error: Annotated[str | Number, _one_of("a number, or the name of a parameter")] = 0.0


class GameSpec(Spec):
    players: Annotated[list[str], Field(min_length=1)]
    symmetric: bool = False


class ShocksSpec(OpenSpec):
    distribution: str


class ModelSpec(OpenSpec):
    name: str = "model"
    file: str | None = None


class ParameterSpec(Spec):
    start: NumberOrList
    lower: float | None = None
    upper: float | None = None

    @model_validator(mode="after")
    def _start_within_bounds(self) -> "ParameterSpec":
        lower = -np.inf if self.lower is None else self.lower
        upper = np.inf if self.upper is None else self.upper
        entries = np.hstack([[], *self.start]) if isinstance(self.start, list) else np.array([self.start])
        if not (lower < upper and entries.size and lower <= entries.min() and entries.max() <= upper):
            raise ValueError("Give a start that lies between lower and upper, with lower below upper.")
        return self


class EstimatorSpec(OpenSpec):
    name: str = "NFXP"
    errors: str | None = None
    tolerance: Annotated[Number, Field(gt=0)] | None = None
    max_steps: Count | None = None


class CounterfactualSpec(Spec):
    params: dict[Name, Formula] = {}
    utility: dict[str, Formula] = {}
    available: dict[str, Formula] = {}
    transitions: TransitionsSpec | None = None


class TargetSpec(Spec):
    formula: Formula | None = None
    python: str | None = None
    quantity: (
        Literal[
            "welfare_change",
            "choice_probability",
            "long_run_demand",
            "value",
            "path",
            "total",
            "market_structure",
        ]
        | None
    ) = None
    counterfactual: str | None = None
    weights: Annotated[str | list[Number], _one_of("'mean', 'stationary' or one number per state")] = "mean"
    action: Annotated[str | list[str] | None, _one_of("an action, or a list of them")] = None
    periods: Count | None = None
    initial: Annotated[
        str | dict[str, int | Number | list[Any]] | None,
        _one_of("'data', 'stationary' or a value for each state variable"),
    ] = None
    change: bool = False
    player: str | None = None
    state: Annotated[
        int | Number | str | dict[str, int | Number | str] | None, _one_of("a value for each state variable")
    ] = None
    description: str = ""


class StudySpec(Spec):
    title: str = ""
    description: str = ""
    encoding: str | None = None
    labels: dict[str, str] = {}
    horizon: Count | None = None
    present_bias: Literal["naive", "sophisticated"] | None = None
    game: GameSpec | None = None
    outcomes: dict[Name, OutcomeSpec] = {}
    data: DataSpec | None = None
    states: dict[Name, StateSpec] = {}
    actions: dict[str, Annotated[ActionSpec, shorthand("utility")]] = {}
    transitions: TransitionsSpec | None = None
    shocks: ShocksSpec | None = None
    model: ModelSpec | None = None
    parameters: Annotated[dict[Name, Annotated[ParameterSpec, shorthand("start")]], Field(min_length=1)]
    fixed: dict[Name, NumberOrList] = {}
    estimator: Annotated[EstimatorSpec, shorthand("name")] = Field(default_factory=EstimatorSpec)
    counterfactuals: dict[str, CounterfactualSpec] = {}
    targets: dict[str, Annotated[TargetSpec, shorthand("formula")]] = {}
    analyses: dict[Annotated[str, AfterValidator(_file_name)], dict[str, Any]] = {}


def _home_of(key: str) -> str:
    """Where a key belongs, if it is one that the readers' messages ask for."""
    if key in ("first_state", "bins", "levels"):
        return "It belongs under [states.NAME]."
    return "It belongs under [data]." * (key in DataSpec.model_fields.keys() - FileSpec.model_fields.keys())


def refuse_keys(table: Spec, keys: Iterable[str], reason: str) -> None:
    """Refuse a key that would have no effect, so that nobody believes that it had one."""
    for key in keys:
        if key in table.model_fields_set:
            raise InputError(f"{key!r} has no effect {reason}. Remove it.")


def validated(table: type[AnySpec], given: Any, source: StudyFile, *keys: str) -> AnySpec:
    """`given` as a table of this kind. `keys` lead to it in the file."""
    try:
        return table.model_validate(given)
    except ValidationError as errors:
        # A misspelt key explains the key that is then missing.
        error = min(errors.errors(), key=lambda each: each["type"] != "unknown_key")
    place = [*keys, *(part for part in error["loc"] if isinstance(part, str) and part != "[key]")]
    context, found = error.get("ctx", {}), f"{error['input']!r:.60}"
    if error["type"] == "unknown_key":
        raise source.error([*place, context["key"]], f"Unknown key {context['key']!r}. {context['hint']}")
    if error["type"] == "missing":
        raise source.error(place[:-1], f"The key {place[-1]!r} is missing. Add it.")
    is_quoted = re.fullmatch(r"'([-+]?[\d.]+|true|false)'", found)
    hint = " Remove the quotes." if is_quoted else ""
    if error["type"] == "value_error":
        raise source.error(place, f"{context['error']}{hint}")
    if error["type"] == "literal_error":
        choices = re.findall(r"'(\w+)'", context["expected"])
        raise source.error(place, f"Unknown value {found}. {suggestion(error['input'], choices)}")
    if error["type"] in ("dict_type", "model_type"):
        raise source.error(place, f"Expected a table, such as [{'.'.join(place)}], not {found}.")
    if error["type"] in ("too_short", "too_long"):
        raise source.error(
            place, f"{found} has too {'few' if error['type'] == 'too_short' else 'many'} entries."
        )
    raise source.error(place, f"{error['msg'].replace('Input should be', 'Expected')}, not {found}.{hint}")
