"""Re-estimating on redrawn or simulated data."""
