"""Re-estimating at many fixed values, or on many data sets."""
