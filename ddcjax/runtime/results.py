"""What every result shares: a table, its renderings, and a stable name in stored files."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx

from ddcjax.runtime.display.datasets import OnGrid, to_dataset

if TYPE_CHECKING:
    import pandas as pd
    import xarray
    from matplotlib.figure import Figure

KINDS: dict[str, type["Result"]] = {}


def live(*, static: bool = False) -> Any:
    """Declare a field that holds code, such as a model. It is not stored, and loads as None."""
    return eqx.field(default=None, kw_only=True, repr=False, static=static, metadata={"stored": False})


class Result(eqx.Module):
    """The base of all results.

    A subclass sets `kind` and writes `to_frame`. Its fields hold arrays, numbers, text, None, other
    results, and dicts, lists and tuples of those. The kind and the field names are the stored format:
    a field added later needs a default, and in ddcjax itself a new format version.
    """

    kind: ClassVar[str]
    fingerprint: str = eqx.field(default="", kw_only=True, static=True, repr=False)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    def to_frame(self) -> "pd.DataFrame":
        """The result as a data frame."""
        raise NotImplementedError

    def plot(self) -> "Figure":
        """The result as a Matplotlib figure."""
        raise NotImplementedError(f"A {self.kind} result has no plot; use to_frame().")

    def title(self) -> str:
        """The line above the table."""
        return self.kind.replace("_", " ").capitalize()

    def notes(self) -> list[str]:
        """The lines below the table: whatever a reader must know before quoting it."""
        return []

    def summary(self) -> "pd.DataFrame":
        """The table that is printed. A result with thousands of rows prints a digest of them."""
        return self.to_frame()

    def journal_frame(self, digits: int) -> "pd.DataFrame":
        """The table for a paper. A column "std. error" sets the digits of the one before it."""
        return self.summary()

    def to_latex(self, *, labels: Mapping[str, str] | None = None, digits: int = 2) -> str:
        """The table as a journal prints it: a LaTeX tabular that fits a page, and needs the booktabs package.

        Args:
            labels: Text to print in place of names, such as `{"RC": "Replacement cost", "beta": "β"}`.
            digits: The significant digits of each standard error. Its estimate ends at the same decimal place,
                and a number that has no error gets two digits more.
        """
        from ddcjax.runtime.display import journal, latex_tables

        journal.require_digits(digits)
        return latex_tables.to_latex(journal.tabulate(self.journal_frame(digits), labels, digits))

    def on_grid(self) -> list[OnGrid]:
        """The arrays that have grid axes."""
        raise NotImplementedError(f"A {self.kind} result has no grid axes; use to_frame().")

    def _named(self, *names: str) -> dict[str, Any]:
        """These fields, by name."""
        return {name: getattr(self, name) for name in names}

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays over the result's grid, with named axes. It needs the xarray package."""
        return to_dataset(self.on_grid(), {"title": self.title(), "fingerprint": self.fingerprint})

    def stored_fields(self) -> dict[str, Any]:
        fields = (field for field in dataclasses.fields(self) if field.metadata.get("stored", True))
        return {field.name: getattr(self, field.name) for field in fields}

    def __str__(self) -> str:
        from ddcjax.runtime.display import tables

        return "\n".join([self.title(), tables.to_text(self.summary()), *self.notes()])

    def _repr_html_(self) -> str:
        from ddcjax.runtime.display import tables

        return tables.to_html(self.summary(), self.title(), self.notes())
