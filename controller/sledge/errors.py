"""The exceptions that sledge raises on purpose, and the wording of mistakes in user input."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import SequenceMatcher, get_close_matches

KeyPath = tuple[str | int, ...]


class SledgeError(Exception):
    """The base class of sledge's exceptions."""


class HostError(SledgeError):
    """A host could not be reached, lacks something, or failed a step."""


class ExitedError(HostError):
    """A program has ended before it was ready."""

    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code


class LockedError(HostError):
    """Another controller holds the testbed."""


@dataclass(frozen=True)
class Mistake:
    """One problem in a user's input, with its file, line and path of keys."""

    path: KeyPath
    cause: str
    file: str = ""
    line: int | None = None

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}:{self.line}"
        keys = "".join(f"[{k}]" if isinstance(k, int) else f".{k}" for k in self.path)
        return ": ".join(part for part in (place, keys.removeprefix("."), self.cause) if part)


class InputError(SledgeError):
    """Bad input, found before anything was touched."""

    def __init__(self, *mistakes: Mistake | str) -> None:
        self.mistakes = tuple(Mistake((), m) if isinstance(m, str) else m for m in mistakes)
        super().__init__(*self.mistakes)

    def __str__(self) -> str:
        return "\n".join(map(str, self.mistakes))


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence to append to an error about an unknown `word`, or nothing."""
    known = sorted(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    for close in get_close_matches(word.lower(), by_lower_case, n=5, cutoff=0.5):
        if _resembles(word.lower(), close):
            return f' Did you mean "{by_lower_case[close]}"?'
    return f" Choose from: {', '.join(known)}." if 0 < len(known) <= 12 else ""


def _resembles(one: str, other: str) -> bool:
    """Whether two words differ only by a typo, or one is a short form of the other."""
    short, long = sorted((one, other), key=len)
    if long.startswith(short) or long.endswith(f"_{short}"):
        return 2 * len(short) >= len(long)
    shared = sum(block.size for block in SequenceMatcher(a=one, b=other).get_matching_blocks())
    return len(long) - shared <= max(1, len(long) // 4)
