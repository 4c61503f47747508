"""O-ESP for real hardware: whole steps, radio modes, shared pools and slices that already run."""
