"""The lasting record of what slices were granted and what they used."""
