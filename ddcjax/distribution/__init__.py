"""Sensitivity to the distribution of the shocks, after Christensen and Connault (2023)."""

from ddcjax.distribution.analyses import breakdown_delta, distribution_bounds, least_delta, model_implied
from ddcjax.distribution.batch.box import BoxBounds
from ddcjax.distribution.batch.grid import GridBounds
from ddcjax.distribution.batch.targets import ByTarget
from ddcjax.distribution.breakdown import BreakdownDelta
from ddcjax.distribution.certificate import Certificate
from ddcjax.distribution.confidence import confidence_sets
from ddcjax.distribution.confidence_results import ConfidenceSets
from ddcjax.distribution.divergences import Divergence, relative_size
from ddcjax.distribution.dynamic import ImpliedDistribution, implied_distribution
from ddcjax.distribution.moments.groups import ByGroup
from ddcjax.distribution.moments.indicators import Thresholds, chosen, indicator
from ddcjax.distribution.moments.model import MomentModel
from ddcjax.distribution.restrictions import Normalisation
from ddcjax.distribution.results import DistributionBounds

__all__ = [
    "BoxBounds",
    "BreakdownDelta",
    "ByGroup",
    "ByTarget",
    "Certificate",
    "ConfidenceSets",
    "DistributionBounds",
    "Divergence",
    "GridBounds",
    "ImpliedDistribution",
    "MomentModel",
    "Normalisation",
    "Thresholds",
    "breakdown_delta",
    "chosen",
    "confidence_sets",
    "distribution_bounds",
    "implied_distribution",
    "indicator",
    "least_delta",
    "model_implied",
    "relative_size",
]
