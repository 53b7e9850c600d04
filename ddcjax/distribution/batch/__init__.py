"""Bounds at many values of the fixed parameters or of the data, for either engine."""
