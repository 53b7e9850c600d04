"""Models written as functions of named state variables."""
