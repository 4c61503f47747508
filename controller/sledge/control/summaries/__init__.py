"""What the controller returns: plans, statuses, and the statistics of applies."""
