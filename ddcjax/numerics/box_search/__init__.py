"""The extremes of functions on a box, from their values and exact slopes."""
