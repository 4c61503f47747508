"""How to tell that a transcoder works."""

SIGN = "progress=continue"
