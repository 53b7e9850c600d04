"""Models with a last period."""
