"""Maximum likelihood of a dynamic model, and profiles."""
