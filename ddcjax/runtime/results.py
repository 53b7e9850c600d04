"""What every result shares: a table, its renderings, and a stable name in stored files."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx

if TYPE_CHECKING:
    import pandas as pd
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

    def to_latex(self) -> str:
        """The printed table as a LaTeX tabular (it needs the booktabs package)."""
        from ddcjax.runtime.display import tables

        return tables.to_latex(self.summary())

    def stored_fields(self) -> dict[str, Any]:
        fields = (field for field in dataclasses.fields(self) if field.metadata.get("stored", True))
        return {field.name: getattr(self, field.name) for field in fields}

    def __str__(self) -> str:
        from ddcjax.runtime.display import tables

        return "\n".join([self.title(), tables.to_text(self.summary()), *self.notes()])

    def _repr_html_(self) -> str:
        from ddcjax.runtime.display import tables

        return tables.to_html(self.summary(), self.title(), self.notes())
