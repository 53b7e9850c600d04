"""The first step of two-step GMM, as a constraint on the second."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ddcjax.dynamic.equations import Equations, State
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Settings, Status
from ddcjax.runtime.packing import Packing, Params
from ddcjax_kernels.linalg.roots import Root

_TOLERANCE, _MAX_STEPS = 1e-10, 300


class FirstStep(Equations):
    """The first-order conditions of `problem`. The state is its estimate of the parameters `free`."""

    problem: AbstractProblem
    free: Packing = eqx.field(static=True)

    def initial(self, params: Params) -> State:
        return jnp.asarray(self.free.pack(params))

    def reported(self, params: Params, state: State) -> Any:
        return self.free.unpack(state)

    def residual(self, params: Params, state: State) -> State:
        return jax.grad(lambda each: self.problem.criterion(params | self.free.unpack(each), jnp.zeros(0)))(
            state
        )

    def find(self, params: Params, start: State) -> Root:
        """A minimum, where a root finder might stop at any stationary point."""
        fixed = Packing.of({name: value for name, value in params.items() if name not in self.free.names})
        unbounded = jnp.full(len(start), jnp.inf)
        settings = Settings(-unbounded, unbounded, jnp.asarray(_TOLERANCE), jnp.asarray(_MAX_STEPS))
        point = Point(start, fixed.pack(params), jnp.zeros(0))
        found = self.problem.search(Layout(self.free, fixed), point, settings)
        return Root(found.point.free, found.status == Status.CONVERGED, found.steps)
