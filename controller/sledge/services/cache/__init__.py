"""The cache service: on each node of a slice, nginx caches an origin within the granted storage."""
