"""wifi: point-to-point 802.11 links from GNU Radio, each on its own channel to its own client."""
