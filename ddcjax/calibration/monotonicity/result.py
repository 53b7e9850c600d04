"""The result of `monotonicity`."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ddcjax.calibration.derivatives import Derivatives
from ddcjax.runtime.display.datasets import OnGrid
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

UTILITY = "utility"
_MOST_PANELS, _MOST_STATES, _LISTED_RUNS = 12, 8, 4


class Monotonicity(Result):
    """Whether recovered utilities, and the parameters fitted to them, are monotone in the discount factor.

    Each dict has the key "utility", with the axes (states, actions). If utility is linear in the estimated
    parameters, it also has a key for each of them.

    Attributes:
        verdict: "increasing", "decreasing", "constant" or "neither"; or "unavailable" for such an action.
        proved: Whether the verdict holds on the whole interval. If not, it was only seen on the grid.
        grid: The values of "beta" at which `value` and `derivative[name]["beta"]` are given.
        dependence: After how many periods of the reference action it no longer matters whether this action
            or the reference came first, by state and action; or -1 if it always matters.
        conditions: Whether each sufficient condition of Lau (2024, section 4.1) holds.
        renewal: The actions after which the next state does not depend on this one.
        reference: The action whose utility is taken from the model.
        remarks: Where the probabilities came from, and which estimator the parameters' verdicts are about.
    """

    kind = "monotonicity"

    verdict: Params
    proved: Params
    grid: dict[str, Float[np.ndarray, " points"]]
    value: Params
    derivative: Derivatives
    dependence: Int[np.ndarray, "states actions"]
    conditions: dict[str, bool]
    renewal: tuple[str, ...] = eqx.field(static=True)
    actions: tuple[str, ...] = eqx.field(static=True)
    reference: str = eqx.field(static=True)
    remarks: tuple[str, ...] = eqx.field(static=True)

    @property
    def _others(self) -> list[tuple[int, str]]:
        return [(index, action) for index, action in enumerate(self.actions) if action != self.reference]

    @property
    def _parameters(self) -> Packing:
        return Packing.of({name: each for name, each in self.verdict.items() if name != UTILITY})

    def _rows(self, arrays: Params, axes: int = 0) -> np.ndarray:
        """The parameters and then each action's states, along the last axis."""
        lead = np.shape(arrays[UTILITY])[:axes]
        parameters = [np.reshape(arrays[name], (*lead, -1)) for name in self._parameters.names]
        return np.concatenate([*parameters, *(arrays[UTILITY][..., a] for a, _ in self._others)], axis=-1)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        states = range(len(self.dependence))
        rows: list[tuple[str, Any]] = [(label, None) for label in self._parameters.labels]
        rows += [(f"utility of {action}", state) for _, action in self._others for state in states]
        frame = pd.DataFrame(rows, columns=["target", "state"]).astype({"state": "Int64"})
        value = self._rows(self.value, 1)
        slope = self._rows({name: row["beta"] for name, row in self.derivative.items()}, 1)
        columns = {
            "verdict": self._rows(self.verdict),
            "evidence": np.where(self._rows(self.proved), "proved", "seen on a grid"),
            "at least beta": value[0],
            "at greatest beta": value[-1],
            "least derivative": slope.min(axis=0),
            "greatest derivative": slope.max(axis=0),
        }
        return frame.assign(**columns).set_index("target")

    def summary(self) -> "pd.DataFrame":
        """States that share a verdict share a row."""
        groups = self.to_frame().groupby(["target", "verdict", "evidence"], sort=False)
        how: Any = {"state": _runs, "least derivative": "min", "greatest derivative": "max"}
        frame = groups.agg(how).rename(columns={"state": "states"})
        return frame.reset_index(["verdict", "evidence"])

    def on_grid(self) -> list[OnGrid]:
        return [OnGrid(self.grid, self.value, self._named("derivative"))]

    def title(self) -> str:
        return f"Monotonicity over beta in [{self.grid['beta'][0]:.6g}, {self.grid['beta'][-1]:.10g}]"

    def notes(self) -> list[str]:
        held = "; ".join(name for name, holds in self.conditions.items() if holds) or "none"
        return [
            f"Utility is recovered with that of {self.reference!r} held at the model's value.",
            f"Sufficient conditions that hold: {held}.",
            *(
                f"{action!r} is a renewal action, so reference={action!r} gives one-period dependence."
                for action in self.renewal[: self.reference not in self.renewal]
            ),
            *self.remarks,
        ]

    def plot(self) -> "Figure":
        """Each action's utility in up to eight states, and then the parameters, against beta."""
        from ddcjax.runtime.display.figures import panels

        betas, frame, labels = self.grid["beta"], self.to_frame(), self._parameters.labels
        states = np.unique(np.linspace(0, len(self.dependence) - 1, _MOST_STATES).round().astype(int))
        with panels(min(len(self._others) + len(labels), _MOST_PANELS)) as (figure, axes):
            for each, (index, action) in zip(axes, self._others, strict=False):
                for number, state in enumerate(states):
                    colour = (0.12, 0.37, 0.66, 0.25 + 0.75 * (number + 1) / len(states))
                    each.plot(betas, self.value[UTILITY][:, state, index], color=colour, label=str(state))
                each.legend(title="state", ncols=2, fontsize=7)
                each.set(xlabel="beta", title=f"Utility of {action}")
            curves = zip(
                self._rows(self.value, 1).T, labels, frame["verdict"], frame["evidence"], strict=False
            )
            for each, (curve, label, verdict, evidence) in zip(
                axes[len(self._others) :], curves, strict=False
            ):
                each.plot(betas, curve)
                each.set(xlabel="beta", title=f"{label}: {verdict} ({evidence})")
        return figure


def _runs(states: "pd.Series") -> str:
    """Such as "0-3, 7"."""
    numbers = states.dropna().to_numpy(int)
    runs = [run for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if len(run)]
    listed = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_LISTED_RUNS])
    return listed + f", ... ({len(numbers):,} in all)" * (len(runs) > _LISTED_RUNS)
