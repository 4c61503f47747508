"""Estimating each node's collateral from a recorded run."""
