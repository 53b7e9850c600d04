"""The likelihood ratio where rows are dependent or weighted, or the transitions are estimated.

Let h be the curvature of the profile log-likelihood in the tested parameters, and v the covariance of its
slope under some kind of error. The plain ratio takes v = h. Divided by d'hd / d'hv⁻¹hd, where d leads from the
estimate to the hypothesis, it is chi-square in large samples for any v. For one parameter that is v / h: the
ratio of its variance of that kind to its variance from the Hessian.
"""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ddcjax.errors import InputError
from ddcjax.estimation.covariance import invert, is_positive_definite
from ddcjax.estimation.fit import COUNTING_KINDS, Fit, covariance_parts
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.tracing import Stamped

# The kinds of error that take the likelihood as correct and the transitions as known.
PLAIN_KINDS = ("hessian", "opg")
# A point is stationary if its squared Newton step, in standard errors, is below this.
_STATIONARY = 1e-4


def ratio_errors(fit: Fit, errors: str | None) -> str:
    """The kind of error for a likelihood ratio, checked. Every likelihood offers the plain ratio, "hessian"."""
    if (errors or fit.errors) in COUNTING_KINDS and fit.sample.is_weighted:
        raise InputError(
            "With sampling weights the likelihood ratio is not chi-square. Give errors='sandwich' or 'cluster'."
        )
    return "hessian" if errors == "hessian" else fit.error_kind(errors)


class Unrestricted:
    """A fit's likelihood as a function of its estimates and, after them, of the fixed parameters in `names`."""

    def __init__(self, fit: Fit, names: Collection[str]) -> None:
        self.fit, self.problem = fit, fit.stamped()
        extra = {name: value for name, value in fit.fixed.items() if name in names}
        rest = {name: value for name, value in fit.fixed.items() if name not in names}
        self.layout = Layout(
            Packing.of({name: fit.params[name] for name in fit.names} | extra), Packing.of(rest)
        )

    def packed(self, point: Point) -> Point:
        params: Params = self.fit.layout.params(point)
        return Point(self.layout.free.pack(params), self.layout.fixed.pack(params), point.state)

    def linearise(self, point: Point) -> Any:
        """The derivatives at a point in the fit's own layout."""
        return jax.device_get(_linearise(self.problem, self.packed(point), self.layout))

    def derivatives(
        self, point: Point, kept: list[int]
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The criterion's gradient and Hessian, and the parts of a covariance, in the entries `kept`."""
        local = self.linearise(point)
        parts = jax.device_get(covariance_parts(self.problem, self.packed(point), self.layout, "sandwich"))
        parts = {name: part[kept] for name, part in parts.items()}
        return local.gradient[kept], local.hessian[np.ix_(kept, kept)], parts

    def outer_product(self, parts: dict[str, np.ndarray]) -> Float[np.ndarray, "kept kept"]:
        """The sum of the scores' outer products."""
        size = len(next(iter(parts.values())))
        return invert(self.fit.problem.covariance("opg", np.eye(size), parts, {}))

    def inflation(self, point: Point, tested: list[int], errors: str, gap: Any = (1.0,)) -> float:
        """What to divide the ratio by, in a test of the entries `tested`. `point` is the general maximum."""
        if errors in PLAIN_KINDS:
            return 1.0
        settings, size = self.fit.settings, len(tested)
        interior = np.flatnonzero((point.free > settings.lower) & (point.free < settings.upper))
        kept = [*tested, *(int(each) for each in interior if each not in tested)]
        gradient, hessian, parts = self.derivatives(point, kept)

        def covariance(kind: str, information: np.ndarray) -> Float[np.ndarray, "tested tested"]:
            return self.fit.problem.covariance(kind, information, parts, {})[:size, :size]

        if not (is_positive_definite(hessian) and gradient @ invert(hessian) @ gradient < _STATIONARY):
            # At the edge of a range the curvature may be near zero, or of either sign. The scores' outer
            # product estimates the same matrix.
            hessian = self.outer_product(parts)
        gap = np.asarray(gap)
        plain, robust = (gap @ invert(covariance(kind, hessian)) @ gap for kind in ("hessian", errors))
        return float(plain / robust) if plain > 0 and robust > 0 else np.nan


@compiled(2)
def _linearise(problem: Stamped[AbstractProblem], point: Point, layout: Layout) -> Any:
    return problem.open().linearise(layout, point)
