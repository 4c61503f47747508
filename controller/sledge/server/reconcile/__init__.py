"""The loop that keeps the hosts in line with the file and with tenants' requests."""
