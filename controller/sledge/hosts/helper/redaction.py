"""Blank passwords and tokens out of text, before it reaches a label, a log or an error."""

from __future__ import annotations

import re
from collections.abc import Iterable

_PASSWORD = re.compile(r"(://[^/\s:@]*:)[^/\s]*@")
_PARAMETER = re.compile(r"(?i)([?&][\w-]*(?:pass|pwd|token|key|secret|sig|auth)[\w-]*=)[^&\s'\"]+")


def redact(text: str, secrets: Iterable[str] = ()) -> str:
    """The text without these secrets, and without the credentials of any URL in it."""
    for secret in filter(None, secrets):
        text = re.sub(re.escape(secret), "…", text, flags=re.IGNORECASE)
    return _PARAMETER.sub(r"\1…", _PASSWORD.sub(r"\1…@", text))
