"""What the LTE and NR services share: cells, their subnets, software UEs and traffic."""
