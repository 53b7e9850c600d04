"""Bootstrap, Monte Carlo studies and tests."""
