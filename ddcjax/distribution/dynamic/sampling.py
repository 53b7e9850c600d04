"""How the estimate's sampling error reaches the choice probabilities, and the target under the base."""

import jax
import numpy as np
from jaxtyping import Array, Float

from ddcjax.distribution.dynamic.economy import Estimand
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.parallel.blocks import run_blocks
from ddcjax.runtime.parallel.devices import lanes_for, narrowed
from ddcjax.runtime.tracing import Stamped, stamp


@compiled(1, batch=True)
def _targets(estimand: Stamped[Estimand], estimated: Packing, draws: Array) -> Array:
    return jax.vmap(lambda each: estimand.open().under_base(estimated.unpack(each)).reshape(()))(draws)


def simulate_target(
    estimand: Estimand, estimated: Packing, covariance: np.ndarray, replicates: int, seed: int
) -> Float[np.ndarray, " replicates"]:
    """The target at normal draws of the estimated parameters; NaN where the model cannot be solved."""
    stamped = stamp(estimand, lambda each: each.under_base({}))
    lanes = narrowed(lanes_for(stamped.largest), replicates)
    # Whole blocks only, so that one compiled program serves them all.
    count = -(-replicates // lanes) * lanes
    generator = np.random.default_rng(seed)
    draws = generator.multivariate_normal(estimated.pack(estimand.params), covariance, count, method="eigh")

    def task(start: int, stop: int) -> dict[str, np.ndarray]:
        return {"value": np.asarray(_targets(stamped, estimated, draws[start:stop]))}

    return run_blocks(task, count, lanes, label="simulating")["value"][:replicates]
