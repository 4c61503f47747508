"""A run's folder: writing it during a replay, and reading it back."""
