"""Choices under normal shocks.

Only differences between the shocks matter. They are split into the largest possible independent part,
which is integrated exactly, and a remainder in at most actions - 2 dimensions, which is replaced by
quasi-random points. The result is itself a distribution of shocks. So the probabilities are positive,
smooth, and the gradient of the expected maximum, as Newton's method and every derivative assume.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, log_ndtr, logsumexp
from jaxtyping import Array, Float

from ddcjax.dynamic.shocks.points import normal_points
from ddcjax_kernels import Choice

# The maximum's density is integrated this many standard deviations either side of the best value.
_REACH = 7.5
# A value this many standard deviations below the best stands in for -inf, whose derivatives are NaN.
_FAR = 1e6


class Probit(eqx.Module):
    """Shocks that are `scale` times the sum of independent standard normals and a row of `offsets`."""

    scale: Float[Array, ""]
    offsets: Float[Array, "draws actions"]
    weights: Float[Array, " draws"]

    @classmethod
    def of(cls, covariance: Float[np.ndarray, "actions actions"], draws: int, seed: int) -> "Probit":
        actions = len(covariance)
        contrasts = np.linalg.svd(np.ones((1, actions)))[2][1:] if actions > 1 else np.ones((1, 1))
        variances, directions = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
        # The widest direction comes first, where a Sobol sequence is most even.
        excess, directions = (variances / variances[0] - 1)[::-1], directions.T[::-1]
        loadings = (np.sqrt(excess)[:, None] * directions @ contrasts)[excess > 1e-12]
        points, weights = np.zeros((1, 0)), np.ones(1)
        if len(loadings):
            points, weights = normal_points(max(draws // 2, 2 * actions), len(loadings), seed, "sobol", None)
            # Mirrored and rescaled, the points have exactly the right first three moments.
            points, weights = np.vstack([points, -points]), np.tile(weights, 2) / 2
            points = np.linalg.solve(np.linalg.cholesky(points.T * weights @ points), points.T).T
        return cls(np.sqrt(variances[:1]).reshape(()), points @ loadings, weights)  # type: ignore[arg-type]

    def choose(self, values: Float[Array, "actions states"]) -> Choice:
        absent, best = jnp.isneginf(values), jax.lax.stop_gradient(values).max(axis=0)
        gaps = jnp.where(absent, -_FAR, (jnp.where(absent, 0, values) - best) / self.scale)
        surplus, logs = _binary(gaps) if len(values) == 2 else self._multinomial(gaps)
        logs = jnp.where(absent, -jnp.inf, logs)
        return Choice(best + self.scale * surplus, jnp.exp(logs), logs)

    def _multinomial(self, gaps: Float[Array, "actions states"]) -> tuple[Array, Array]:
        # The trapezoid rule converges geometrically here. The maximum of more shocks needs a finer step.
        half = int(np.ceil(_REACH / max(0.8 / np.sqrt(len(gaps)), 0.2)))
        nodes = np.linspace(-_REACH, _REACH, 2 * half + 1)
        means = gaps[:, :, None] + self.offsets.T[:, None]
        # The axes are actions, states, draws and nodes.
        level = means.max(axis=0)[..., None] + nodes
        distance = level - means[..., None]
        below = jnp.log(erfc(-distance / np.sqrt(2)) / 2)
        terms = below.sum(axis=0) - below - distance**2 / 2 + jnp.log(self.weights)[:, None]
        logs = logsumexp(terms, axis=(2, 3))
        total = logsumexp(logs, axis=0)
        density = jnp.exp(terms - total[:, None, None]).sum(axis=0)
        return (density * level).sum(axis=(1, 2)), logs - total


def _binary(gaps: Float[Array, "2 states"]) -> tuple[Array, Array]:
    """The expected maximum and the log-probabilities under two independent standard normals."""
    lead = (gaps[1] - gaps[0]) / np.sqrt(2)
    logs = log_ndtr(jnp.stack([-lead, lead]), series_order=6)
    return (jnp.exp(logs) * gaps).sum(axis=0) + jnp.exp(-(lead**2) / 2) / np.sqrt(np.pi), logs
