"""Rows of data as a model's likelihood reads them."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int


class Observed(NamedTuple):
    """Each row's state and choice, and the outcomes that were seen with them. NaN is missing."""

    state: Int[Array, " rows"]
    choice: Int[Array, " rows"]
    outcomes: dict[str, Float[Array, " rows"]]
