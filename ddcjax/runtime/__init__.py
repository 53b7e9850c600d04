"""Batches, devices, executors, files and progress."""
