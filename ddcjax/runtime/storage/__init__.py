"""Results and resumable stores on disk."""
