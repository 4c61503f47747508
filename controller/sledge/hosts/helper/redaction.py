"""Blank passwords and tokens out of text, before it reaches a label, a log or an error."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

SHORTEST_SECRET = 4
"""Shorter values stay in a log: blanking out each "1" would only make it unreadable."""

_PASSWORD = re.compile(r"(://[^/\s:@]*:)[^/\s]*@")
_PARAMETER = re.compile(r"(?i)([?&][\w-]*(?:pass|pwd|token|key|secret|sig|auth)[\w-]*=)[^&\s'\"]+")
_SECRET_NAME = re.compile(
    r"(?i)(?:key|token|pass|pwd|auth|\b(?:pw|pin|ki|opc?|psk|salt))\b"
    r"|secret|passw|passph|credential"
)
"""Is searched for in a variable's name, with spaces for its underscores."""
_NUMBER = r"(?<!\d)\d{1,11}(?!\d)"
_SETTING = re.compile(
    rf"[A-Za-z]{{1,11}}|[-+.]?{_NUMBER}(?:[-+.,:/ xe]{{1,2}}{_NUMBER})* ?[A-Za-z%/]{{0,6}}"
)
"""A value that reads as a setting: one short word, or numbers such as 1e-3, 640x480 or 10M."""


def redact(text: str, secrets: Iterable[str] = ()) -> str:
    """The text without these secrets, and without the credentials of any URL in it."""
    for secret in filter(None, secrets):
        pattern = re.escape(secret)
        if re.fullmatch(_NUMBER, secret):  # a PIN of 1000 is not a part of 0.10003
            pattern = rf"(?<!\d)(?<!\d\.){pattern}(?!\.?\d)"
        text = re.sub(pattern, "…", text, flags=re.IGNORECASE)
    return _PARAMETER.sub(r"\1…", _PASSWORD.sub(r"\1…@", text))


def secrets_among(variables: Mapping[str, str]) -> list[str]:
    """The lines to blank of a container's variables: all but settings with a harmless name."""
    lines = (
        line
        for name, value in variables.items()
        if _SECRET_NAME.search(name.replace("_", " ")) or not _SETTING.fullmatch(value)
        for line in value.splitlines()
    )
    # The longest first, since one may be a part of another.
    return sorted((each for each in lines if len(each) >= SHORTEST_SECRET), key=len, reverse=True)
