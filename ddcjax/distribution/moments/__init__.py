"""Bounds over shock distributions for a model stated as moment conditions."""
