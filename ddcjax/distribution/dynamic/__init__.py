"""Bounds over shock distributions for a fitted dynamic model."""

from ddcjax.distribution.dynamic.entry import (
    ImpliedDistribution,
    implied_distribution,
    prepare,
    target_entries,
)

__all__ = ["ImpliedDistribution", "implied_distribution", "prepare", "target_entries"]
