"""Tenants' tokens, their limits, and the handling of their slice requests."""
