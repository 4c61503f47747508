"""The names of images, and which of them a tenant's patterns allow."""

import re
from fnmatch import fnmatchcase

_WORD = r"[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*"
_NAME = re.compile(
    rf"(?P<repository>(?:[A-Za-z0-9][A-Za-z0-9.-]*(?::[0-9]+)?/)?{_WORD}(?:/{_WORD})*)"
    r"(?::(?P<tag>\w[\w.-]{0,127}))?(?:@sha256:[0-9a-f]{64})?",
    re.ASCII,
)
"""Docker's grammar. It leaves no room for `..`, which Docker would resolve as in a path."""
_IMAGE_ID = re.compile(r"(?:sha256:)?[0-9a-f]+")
_LONGEST = 512


def is_allowed(image: str, pattern: str) -> bool:
    """Whether a pattern matches an image's whole name, or its repository whatever the version."""
    if len(image) > _LONGEST or not (parts := _NAME.fullmatch(image)):
        return False
    if _IMAGE_ID.fullmatch(image):  # Docker would take it for the start of any image's id
        return image == pattern
    return fnmatchcase(image, pattern) or fnmatchcase(parts["repository"], pattern)
