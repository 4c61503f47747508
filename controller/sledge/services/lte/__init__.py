"""The lte service: an srsLTE cell on each radio, divided among slices by SCOPE's RB masks."""
