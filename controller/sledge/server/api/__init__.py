"""The HTTP interface: routes, their JSON schemas, authentication and rate limits."""
