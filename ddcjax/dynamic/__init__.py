"""Dynamic discrete choice models: solving, simulating and counterfactuals."""

from ddcjax.dynamic import shocks, transitions

__all__ = ["shocks", "transitions"]
