"""Dynamic discrete choice models: solving, simulating and counterfactuals."""

from ddcjax.dynamic import shocks

__all__ = ["shocks"]
