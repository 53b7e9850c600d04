"""Distributions of the unobserved shocks."""

from ddcjax.dynamic.shocks.base import Shocks
from ddcjax.dynamic.shocks.gumbel import Gumbel

__all__ = ["Gumbel", "Shocks"]
