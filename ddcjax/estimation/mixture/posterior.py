"""Which type each unit is likely to be."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ddcjax.errors import InputError
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Params
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import Stamped

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Posterior(Result):
    """The probability of each type given a unit's history, at the estimates.

    Attributes:
        probabilities: One row per unit and one column per type.
        units: The units' labels.
        shares: Each type's estimated share of the population.
    """

    kind = "posterior"

    probabilities: Float[np.ndarray, "units types"]
    units: np.ndarray
    shares: Float[np.ndarray, " types"]

    @property
    def likeliest(self) -> np.ndarray:
        """Each unit's most probable type."""
        return self.probabilities.argmax(axis=1)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = [f"type {index}" for index in range(len(self.shares))]
        return pd.DataFrame(self.probabilities, pd.Index(self.units, name="unit"), columns)

    def summary(self) -> "pd.DataFrame":
        import pandas as pd

        assigned = pd.Series(self.probabilities.max(axis=1)).groupby(self.likeliest)
        frame = pd.DataFrame({"share": self.shares}).rename_axis("type")
        frame["units assigned"] = np.bincount(self.likeliest, minlength=len(frame))
        frame["their mean probability"] = assigned.mean()
        return frame

    def title(self) -> str:
        return f"Posterior type probabilities of {len(self.units):,} units"

    def notes(self) -> list[str]:
        return ["A unit is assigned to its most probable type. The estimates are taken as known."]

    def plot(self) -> "Figure":
        """How sure the assignment is: for each type, a histogram of the units' probabilities."""
        from ddcjax.runtime.display.figures import panels

        with panels(len(self.shares)) as (figure, axes):
            for index, each in enumerate(axes):
                each.hist(self.probabilities[:, index], bins=20, range=(0, 1))
                title = f"Type {index}, with a share of {self.shares[index]:.3f}"
                each.set(xlabel="posterior probability", ylabel="units", title=title)
        return figure


def posterior(fit: Fit) -> Posterior:
    """The probability that each unit is of each type, given its history."""
    require_fit(fit)
    if fit.problem.unobserved_types() < 2:
        raise InputError(f"Posterior type probabilities need the fit of a Mixture, not of {fit.estimator}.")
    by_history, shares = jax.device_get(_by_history(fit.stamped(), fit.all_params, fit.point.state))
    source = fit.problem.record.value  # type: ignore[attr-defined]
    labels = np.asarray(source.unit_labels)
    labels = labels if labels.dtype.kind in "iuf" else labels.astype(str)
    return Posterior(by_history[source.of_unit], labels, shares, fingerprint=fit.fingerprint)


@compiled()
def _by_history(stamped: Stamped[Any], params: Params, state: Array) -> tuple[Array, Array]:
    mixture = stamped.open()
    joint = mixture.joint_logs(params, state)
    return jax.nn.softmax(joint, axis=0).T, mixture.shares()(params)
