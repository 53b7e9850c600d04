"""From the shape that `read_panel`'s options describe to a table with one row per unit and period."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ddcjax.data.readers import shapes
from ddcjax.data.readers.columns import Load, MissingColumn, Table
from ddcjax.data.readers.recognition import missing_column_advice
from ddcjax.errors import InputError


class Shape(NamedTuple):
    """The columns that say whose row it is, when, and what was chosen. A shape may supply any of them."""

    unit: str | None
    period: Any
    choice: Any
    wide: bool
    chosen: str | None

    def checked(self) -> "Shape":
        if self.wide and (self.period is not None or self.chosen is not None):
            raise InputError(
                "With wide=True the columns' names give the period. Leave out period and chosen."
            )
        if not self.wide and self.period is None:
            raise InputError(
                "period must name a column. If each period has columns of its own, set wide=True."
            )
        if isinstance(self.choice, Mapping) and (
            len(self.choice) < 2 or [*self.choice.values()].count(None) > 1
        ):
            raise InputError(
                "choice={action: column} needs two or more actions, of which one may have no column."
            )
        return self

    @property
    def roles(self) -> tuple[str, Any, Any]:
        """The names of the unit, the period and the choice in the table that `read` gives."""
        choice = shapes.CHOICE if isinstance(self.choice, Mapping) else self.choice
        return self.unit or shapes.UNIT, shapes.PERIOD if self.wide else self.period, choice

    def in_source(self, names: Sequence[str]) -> list[str]:
        """These columns, with the source's own in place of those that the shape supplies."""
        marks = [*filter(None, self.choice.values())] if isinstance(self.choice, Mapping) else []
        supplied = shapes.UNIT, shapes.PERIOD, shapes.CHOICE
        return [*(name for name in names if name not in supplied), *marks, *filter(None, [self.chosen])]

    def read(self, load: Load, wanted: Sequence[str], states: Sequence[str]) -> Table:
        if self.wide:
            return shapes.from_wide(load, self.in_source(wanted), self.unit)
        try:
            return load(self.in_source(wanted), [self.unit] if self.unit else [])
        except MissingColumn as error:
            role = {self.unit: "unit", str(self.choice): "choice"}.get(error.column, "")
            varying = [*states, *[self.choice] * isinstance(self.choice, str)]
            raise InputError(f"{error}{missing_column_advice(load, error.column, role, varying)}") from None
