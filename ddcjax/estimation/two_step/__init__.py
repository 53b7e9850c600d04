"""Estimators that start from estimated choice probabilities."""
