"""Blank passwords and tokens out of text, before it reaches a label, a log or an error."""

from __future__ import annotations

import re
from collections.abc import Iterable

# Not compiled until a text might match, since that would slow every start of the helper.
_PASSWORD = r"(://[^/\s:@]*:)[^/\s]*@"
_PARAMETER = r"(?i)([?&][\w-]*(?:pass|pwd|token|key|secret|sig|auth)[\w-]*=)[^&\s'\"]+"


def redact(text: str, secrets: Iterable[str] = ()) -> str:
    """The text without these secrets, and without the credentials of any URL in it."""
    for secret in filter(None, secrets):
        text = re.sub(re.escape(secret), "…", text, flags=re.IGNORECASE)
    if "://" in text:
        text = re.sub(_PASSWORD, r"\1…@", text)
    return re.sub(_PARAMETER, r"\1…", text) if "?" in text or "&" in text else text
