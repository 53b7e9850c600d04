"""Several targets, or the entries of an array, in one result."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ddcjax.errors import require_known
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SHARED = ("delta", "grid", "box", "divergence", "method", "level", "replicates")
_JOINED = """lower upper converged status baseline estimate price derivative params lower_at upper_at
divergence_used moment_error simulation_error size searched starts_at_best"""


class ByTarget(Result):
    """One result for each number that was bounded: `result["welfare"]`, or `result["value[3]"]`.

    Their numbers are also joined. `lower`, `upper`, `converged`, `price` and the like gain the target's
    own axes last. If the targets came in a dict, each of those is a dict of the same names.
    """

    kind: ClassVar[str] = "distribution_by_target"
    results: dict[str, Any]
    shapes: dict[str, tuple[int, ...]]
    named: bool

    @classmethod
    def of(cls, packing: Packing, results: list[Any], named: bool) -> "ByTarget":
        return cls(
            dict(zip(packing.labels, results, strict=True)),
            dict(zip(packing.names, packing.shapes, strict=True)),
            named,
            fingerprint=digest([each.fingerprint for each in results]),
        )

    @property
    def _packing(self) -> Packing:
        return Packing(tuple(self.shapes), tuple(map(tuple, self.shapes.values())))

    def map(self, function: Callable[[Any], Any]) -> "ByTarget":
        """The same targets, with `function` of each one's result."""
        return self.of(self._packing, list(map(function, self.results.values())), self.named)

    def __getitem__(self, label: str) -> Any:
        require_known(label, self.results, "target")
        return self.results[label]

    def __getattr__(self, name: str) -> Any:
        if name in _SHARED:
            return getattr(next(iter(self.results.values())), name)
        if name not in _JOINED.split():
            raise AttributeError(f"{name!r} belongs to one target's result, such as result[label].{name}.")
        parts = iter([getattr(each, name) for each in self.results.values()])
        joined = {
            target: _joined([next(parts) for _ in np.ndindex(*shape)], tuple(shape))
            for target, shape in self.shapes.items()
        }
        return joined if self.named else joined.popitem()[1]

    def _table(self, method: str) -> "pd.DataFrame":
        import pandas as pd

        tables = {label: getattr(each, method)() for label, each in self.results.items()}
        return pd.concat(tables, names=["target"])

    def to_frame(self) -> "pd.DataFrame":
        return self._table("to_frame")

    def summary(self) -> "pd.DataFrame":
        return self._table("summary")

    def title(self) -> str:
        return next(iter(self.results.values())).title()

    def notes(self) -> list[str]:
        notes = {label: each.notes() for label, each in self.results.items()}
        shared = [note for note in next(iter(notes.values())) if all(note in own for own in notes.values())]
        return [
            f"{label}: {note}" for label, own in notes.items() for note in own if note not in shared
        ] + shared

    def plot(self, label: str | None = None) -> "Figure":
        """The plot of one target: by default, the first."""
        label = next(iter(self.results)) if label is None else label
        figure = self[label].plot()
        figure.suptitle(label, parse_math=False)
        return figure


def _joined(parts: list[Any], shape: tuple[int, ...]) -> Any:
    if not shape or parts[0] is None:
        return parts[0]
    if isinstance(parts[0], dict):
        return {
            key: _joined([each[key] for each in parts], shape)
            for key in parts[0]
            if all(key in each for each in parts)
        }
    return np.stack(parts, axis=-1).reshape(np.shape(parts[0]) + shape)
