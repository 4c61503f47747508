"""Programs that run on a radio's host."""
