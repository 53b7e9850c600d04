"""Distributions of the unobserved shocks."""

from ddcjax.dynamic.shocks.absent import NoShocks
from ddcjax.dynamic.shocks.base import Shocks
from ddcjax.dynamic.shocks.gumbel import Gumbel
from ddcjax.dynamic.shocks.logistic import Logistic
from ddcjax.dynamic.shocks.nested import NestedLogit
from ddcjax.dynamic.shocks.normal import Normal
from ddcjax.dynamic.shocks.weighted import WeightedPoints

__all__ = ["Gumbel", "Logistic", "NestedLogit", "NoShocks", "Normal", "Shocks", "WeightedPoints"]
