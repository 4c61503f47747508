"""Finding a testbed's hosts, locking them, and collecting what they report."""
