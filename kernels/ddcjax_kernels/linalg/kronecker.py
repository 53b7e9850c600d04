"""The transitions of independent state variables."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax_kernels.linalg.operators import Operator, Transition
from ddcjax_kernels.linalg.structure import as_operator

# Up to this size, a matrix product with a Kronecker factor is quicker than any use of its zeros.
_SMALL_FACTOR = 32


class Kronecker(Transition):
    """Independent state variables, one factor each. The last one varies fastest in the state's index."""

    factors: tuple[Operator, ...]

    def __init__(self, *factors: Any) -> None:
        if not factors:
            raise ValueError("Kronecker needs one matrix per state variable, such as Kronecker(wear, price).")
        self.factors = tuple(as_operator(factor) for factor in factors)

    def _shape(self) -> tuple[int, Any]:
        return int(np.prod([each.in_size() for each in self.factors])), self.factors[0].in_structure().dtype

    def mv(self, vector: Float[Array, " states"]) -> Float[Array, " states"]:
        for factor in reversed(self.factors):
            # Each pass handles the last variable and rotates it to the front.
            columns = vector.reshape(-1, factor.in_size()).T
            if factor.in_size() <= _SMALL_FACTOR:
                vector = factor.as_matrix() @ columns
            else:
                vector = jax.vmap(factor.mv, 1, 1)(columns)
        return vector.reshape(-1)

    def as_matrix(self) -> Float[Array, "states states"]:
        # From the right, each product's innermost loop is long.
        return reduce(
            lambda inner, factor: jnp.kron(factor, inner), [each.as_matrix() for each in self.factors[::-1]]
        )
