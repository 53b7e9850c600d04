"""The search for a fitted dynamic model's bounds at other fixed parameters, or in a replicate."""

import dataclasses
from functools import cached_property

import equinox as eqx
import numpy as np

from ddcjax.distribution.batch.family import Family, Point, Points
from ddcjax.distribution.dynamic.assembly import assemble
from ddcjax.distribution.dynamic.conditions import Lane
from ddcjax.distribution.dynamic.economy import Estimand
from ddcjax.distribution.dynamic.envelope import Base, solve_base
from ddcjax.distribution.dynamic.estimates import Estimates
from ddcjax.distribution.dynamic.many_draws import DrawsSearch
from ddcjax.errors import ConvergenceError, InputError
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.tracing import digest


class DynamicFamily(Family):
    """The bounds about the `estimates` at each point."""

    def __init__(
        self, search: DrawsSearch, estimates: Estimates, delta: np.ndarray, names: list[str]
    ) -> None:
        packing = Packing.of(search.estimand.params)
        super().__init__(delta, packing, estimates.varied, digest(search.fingerprint, names))
        # A copy holds none of the search's earlier answers.
        self.search, self.estimates = dataclasses.replace(search), estimates

    def prepare(self, points: Points) -> None:
        self.estimates.prepare()

    def base_at(self, points: Points) -> Base:
        return solve_base(self.search.origin.system.economy, *self.estimates(points))

    def keeps_shocks(self, estimate: np.ndarray, like: Estimand) -> bool:
        """Whether the base distribution at these parameters is that of `like`."""
        shocks = like.model.shocks
        if (own := shocks.bind(like.params)) is shocks:
            return True
        return bool(eqx.tree_equal(own, shocks.bind(self.params.unpack(estimate))))

    @cached_property
    def has_derivatives(self) -> bool:
        """The envelope theorem holds the base distribution, so it says nothing where that moves."""
        (estimate,), (directions,) = self.estimates(self.estimates.centre[None])
        like = self.search.estimand.at(self.params.unpack(estimate))
        moved = estimate + np.nan_to_num(directions) * 1e-6
        return bool(self.varied) and all(self.keeps_shocks(each, like) for each in moved)

    def search_at(
        self, point: Point, like: DrawsSearch | None = None, lane: Lane | None = None
    ) -> DrawsSearch:
        """With a search that it is `like`, it takes that one's layout of the choices, and the moments of `lane`."""
        search, base = self.search, self.base_at(point[None]).take(0)
        if not np.isfinite(np.append(base.inputs, base.value)).all():
            raise ConvergenceError("The model has no estimate or no solution at this point.")
        estimand = search.estimand.at(self.params.unpack(base.estimate))
        system = search.origin.system if self.estimates.keeps_moments else None
        if like is not None and lane is not None:
            system = dataclasses.replace(like.origin.system, required=lane.required)
        try:
            origin = assemble(estimand, search.estimated, search.divergence, search.options, system)
        except InputError as error:
            raise ConvergenceError(str(error)) from error
        return dataclasses.replace(
            search,
            estimand=estimand,
            fit=self.estimates.fit_at(base.estimate),
            origin=origin,
            value=float(base.value),
            fingerprint=digest(search.fingerprint, base.estimate),
            base=base if self.has_derivatives else None,
        )
