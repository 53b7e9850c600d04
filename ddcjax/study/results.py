"""Everything that a run of a study found."""

from typing import TYPE_CHECKING, Any

import equinox as eqx

from ddcjax.errors import InputError, require_known
from ddcjax.runtime.results import Result
from ddcjax.study import opening
from ddcjax.study.findings import findings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class StudyResults(Result):
    """The result of `study.run`. Index it by name: `found["estimates"]`, `found["sweep"]`.

    Attributes:
        name: The study file's name, without its extension.
        text: The study file.
        data: The data as read, in words.
        results: "estimates", "targets", "sensitivity", "fit", and each analysis under its name in the study.
        subjects: The target of each analysis that has just one.
        descriptions: What the study says of its targets.
        warnings: Every warning of the run.
        failures: Why each result that was asked for is missing, by its name. It is empty after a whole run.
        labels: What the report prints in place of names.
        model: The model's equations, as text.
        versions: The versions of the libraries that computed it.
    """

    kind = "study"

    results: dict[str, Result]
    data: dict[str, str]
    subjects: dict[str, str]
    descriptions: dict[str, str]
    versions: dict[str, str]
    name: str = eqx.field(static=True)
    heading: str = eqx.field(static=True)
    description: str = eqx.field(static=True)
    text: str = eqx.field(static=True, repr=False)
    warnings: tuple[str, ...] = eqx.field(static=True)
    failures: dict[str, str] = eqx.field(default_factory=dict)
    labels: dict[str, str] = eqx.field(default_factory=dict)
    model: dict[str, str] = eqx.field(default_factory=dict)

    def __getitem__(self, name: str) -> Any:
        if name in self.failures and name not in self.results:
            raise InputError(f"The run has no result {name!r}. {self.failures[name]}")
        require_known(name, self.results, "result")
        return self.results[name]

    def to_frame(self) -> "pd.DataFrame":
        return self["targets"].to_frame()

    def plot(self) -> "Figure":
        """Each estimate and target with its 95% interval."""
        return self["targets"].plot()

    def title(self) -> str:
        return self.heading

    def findings(self) -> list[str]:
        """A few sentences on what each result depends on most."""
        return findings(self.results, self.subjects, self.descriptions)

    def headlines(self) -> list[str]:
        """One sentence for each target."""
        return opening.headlines(self.results, self.labels)

    def concerns(self) -> list[str]:
        """What a referee would raise: analyses that failed, a fixed value that the data reject, and every warning."""
        missing = (f"Missing: {name}. {reason}" for name, reason in self.failures.items())
        return [*missing, *opening.concerns(self.results), *self.warnings]

    def notes(self) -> list[str]:
        missing = (f"Missing: {name}. {reason}" for name, reason in self.failures.items())
        return [*missing, *self.findings(), *(f"Warning: {message}" for message in self.warnings)]
