"""A study's results as a page, tables and figures."""
