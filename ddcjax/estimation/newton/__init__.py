"""Finding one estimate."""
