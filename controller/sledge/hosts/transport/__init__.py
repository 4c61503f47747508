"""How the controller reaches a host's helper: over SSH, or as a local process."""
