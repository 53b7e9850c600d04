"""The choice of equilibrium as an assumption: a target's range over all that are found."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ddcjax.dynamic.counterfactual import Counterfactual, Scenario, Target
from ddcjax.errors import ConvergenceError, InputError
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.games.game import Game
from ddcjax.games.search import find_roots
from ddcjax.inference.replication.summaries import MOST_PANELS, columns
from ddcjax.runtime.packing import Params
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class EquilibriumBounds(Result):
    """The result of `equilibrium_bounds`.

    Attributes:
        values: `values[target]` has a row for each equilibrium that was found after that target's change.
        stable: `stable[target]` says which of them are stable under best responses.
        lower, upper: The extremes of those rows.
    """

    kind = "equilibrium_bounds"

    values: Params
    stable: dict[str, np.ndarray]

    @property
    def lower(self) -> Params:
        return {name: each.min(axis=0) for name, each in self.values.items()}

    @property
    def upper(self) -> Params:
        return {name: each.max(axis=0) for name, each in self.values.items()}

    def title(self) -> str:
        return "Range over the equilibria found"

    def _entries(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {
            label: (own, self.stable[name])
            for name, each in self.values.items()
            for label, own in columns({name: each}, 1).items()
        }

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        rows = {
            label: (own.min(), own.max(), len(own), stable.sum())
            for label, (own, stable) in self._entries().items()
        }
        return pd.DataFrame.from_dict(
            rows, "index", columns=["lower", "upper", "equilibria", "stable"]
        ).rename_axis("target")

    def notes(self) -> list[str]:
        return ["The search may have missed some equilibria, so the true range may be wider."]

    def plot(self) -> "Figure":
        """Each of the first twelve targets at each equilibrium. The unstable ones are hollow."""
        from ddcjax.runtime.display.figures import panels

        entries = list(self._entries().items())[:MOST_PANELS]
        with panels(len(entries)) as (figure, axes):
            for each, (label, (own, stable)) in zip(axes, entries, strict=True):
                each.scatter(range(len(own)), own, edgecolors="C0", facecolors=np.where(stable, "C0", "none"))
                each.set(xlabel="equilibrium", xticks=range(len(own)), title=label)
        return figure


def equilibrium_bounds(
    fit: Fit, targets: Any, *, starts: int | None = None, seed: int = 0
) -> EquilibriumBounds:
    """The range of each counterfactual target, if the players may end in any equilibrium after the change.

    The estimates stay as they are, and so does the equilibrium before the change, which the data select.

    Args:
        fit: The fit of a game.
        targets: A target of a `Counterfactual`, or a dict of them.
        starts, seed: As in `equilibria`.
    """
    require_fit(fit)
    fit.stamped()
    problem, params, game = fit.problem, fit.all_params, fit.problem.dynamic_model()
    if not isinstance(game, Game):
        raise InputError(
            f"Only a game can have several equilibria, and the model of this {fit.estimator} fit is none."
        )
    root = problem.model_state(params, fit.point.state)
    before = Scenario(game, params, game.solve(params)[0] if root is None else root)
    searched: list[tuple[Counterfactual, list[Scenario], np.ndarray]] = []

    def after(change: Counterfactual) -> tuple[list[Scenario], np.ndarray]:
        if not any(change is each[0] for each in searched):
            changed: Any
            changed, at = change.apply(game, params)
            changed = changed.replace(origin=None)
            changed.check(at)
            scenarios = [
                Scenario(changed, at, each) for each in find_roots(changed.stage(at), starts, seed)[0]
            ]
            if not scenarios:
                raise ConvergenceError("No equilibrium was found after the change. Rescale the payoffs.")
            searched.append((change, scenarios, np.array([each.solution().stable for each in scenarios])))  # type: ignore[attr-defined]
        return next(each[1:] for each in searched if each[0] is change)

    values, stable = {}, {}
    for name, target in (targets if isinstance(targets, Mapping) else {"target": targets}).items():
        if not isinstance(target, Target):
            raise InputError(
                f"{name!r} is no target of a Counterfactual, so no equilibrium is left to choose."
            )
        target = problem.target_for(target, params, fit.point.state)
        *earlier, last = target.needs()
        scenarios, stable[name] = after(last)
        values[name] = np.array([target.evaluate(*[before] * len(earlier), each) for each in scenarios])
    return EquilibriumBounds(
        values, stable, fingerprint=digest(fit.fingerprint, values, repr((starts, seed)))
    )
