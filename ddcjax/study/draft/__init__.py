"""A first study file: a copy of a bundled one, or a draft from the columns of a data file."""
