"""What every search for an estimate takes and returns."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ddcjax.estimation.linearisation import Linearisation, Point

Vector = Float[Array, " free"]


class Status(IntEnum):
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    BAD_START = 3
    NOT_IDENTIFIED = 4
    NO_FIXED_POINT = 5


class Settings(NamedTuple):
    """The box that the estimates must stay in, and when to stop."""

    lower: Vector
    upper: Vector
    tolerance: Float[Array, ""]
    max_steps: Int[Array, ""]


class Outcome(NamedTuple):
    """Where a search ended. `suspects` marks the parameters that a failure is due to."""

    point: Point
    criterion: Float[Array, ""]
    gradient: Vector
    hessian: Float[Array, "free free"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    at_bound: Bool[Array, " free"]
    suspects: Bool[Array, " free"]


def step_sizes(step: Vector, free: Vector, curvature: Vector, criterion: Array) -> Vector:
    """Each step relative to its parameter or, where that is near zero, to its natural unit."""
    unit = jnp.minimum(1, jnp.sqrt(jnp.maximum(jnp.abs(criterion), 1) / jnp.abs(curvature)))
    return jnp.abs(step) / jnp.maximum(jnp.abs(free), unit)


def blank_linearisation(free: int, varied: int, state: int) -> Linearisation:
    return Linearisation(*(jnp.zeros(shape) for shape in ((), free, (free, varied), state, (varied, state))))


def choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, two: jnp.where(condition, one, two), first, second)
