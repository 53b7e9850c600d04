"""Rewriting traced programs into forms that XLA compiles well."""
