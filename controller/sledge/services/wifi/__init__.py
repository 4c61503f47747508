"""The wifi service: 802.11 links made with GNU Radio, each with its own channel and client."""
