"""A solution whose states have names."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from ddcjax.dynamic.named.space import States, Variable
from ddcjax.dynamic.solution import Solution

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class NamedSolution(Solution):
    """A `Solution` of a model from `build_model`. In state s, variable i has `variables[i][1][levels[i, s]]`."""

    kind = "named_solution"

    levels: Int[Array, "variables states"] = eqx.field(kw_only=True)
    variables: tuple[tuple[str, tuple[Any, ...]], ...] = eqx.field(static=True, kw_only=True)

    @property
    def states(self) -> "pd.DataFrame":
        """One row per state, with the value of each variable."""
        return States(self.levels, tuple(Variable(*each) for each in self.variables)).to_frame()

    def title(self) -> str:
        return "Solution"

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = ["value", *(f"P({action})" for action in self.actions)]
        table = pd.DataFrame(np.column_stack([self.value, self.choice_probabilities]), columns=columns)
        states = self.states
        return table.set_index([states[name] for name in states])

    def plot(self) -> "Figure":
        """For each variable, the value and the choice probabilities, as plain means over the other variables."""
        from ddcjax.runtime.display.figures import panels

        frame = self.to_frame()
        with panels(2 * len(self.variables)) as (figure, axes):
            for (name, _), left, right in zip(self.variables, axes[::2], axes[1::2], strict=True):
                means, over = (
                    frame.groupby(level=name).mean(),
                    ", mean over states" * (len(self.variables) > 1),
                )
                marker = "o" if len(means) < 12 else None
                left.plot(means.index, means["value"], marker=marker)
                left.set(xlabel=name, title=f"Value{over}")
                right.legend(right.plot(means.index, means.to_numpy()[:, 1:], marker=marker), self.actions)
                right.set(xlabel=name, title=f"Choice probabilities{over}")
        return figure
