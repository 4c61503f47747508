"""A bytecode cache for generated code: the methods of dataclasses, string annotations, templates.

Python caches the bytecode of modules, but compiles such code anew in every process, which took a
quarter of a short command's time. The cache lies in `__pycache__` and follows the same rules: it is
written only where bytecode may be, and can be deleted at any time. The key of an entry is the whole
source of its code, so no entry is ever stale.
"""

import atexit
import collections
import dataclasses
import marshal
import os
import sys
import typing
from collections.abc import Callable
from contextlib import suppress
from importlib.util import cache_from_source
from types import CodeType
from typing import Any

_MOST_ENTRIES = 10_000
"""Upgrades leave entries behind, so a cache that has grown to this is started again."""

_entries: dict[str, bytes] = {}


def enable() -> None:
    """Load the cache, have the standard library use it, and save it at exit.

    This affects the whole process, so only the command line calls it.
    """
    file = cache_from_source(__file__).removesuffix(".pyc") + ".generated"
    with suppress(OSError, EOFError, TypeError, ValueError), open(file, "rb") as stream:
        if len(stored := marshal.loads(stream.read())) < _MOST_ENTRIES:
            _entries.update(stored)
    atexit.register(_save, file, len(_entries))
    # A module's own global hides the built-in function, from that module only. A version of Python
    # that generates its code in another way is not affected.
    vars(dataclasses)["exec"] = lambda source, *scopes: exec(_compile(source, "exec"), *scopes)
    vars(collections)["eval"] = lambda source, *scopes: eval(_compile(source, "eval"), *scopes)
    vars(typing)["compile"] = lambda source, _, mode: _compile(source, mode)


def cached(key: str, generate: Callable[[], CodeType]) -> CodeType:
    """The result of `generate`, which must depend on nothing but `key`."""
    with suppress(KeyError, EOFError, TypeError, ValueError):
        stored: CodeType = marshal.loads(_entries[key])
        return stored
    _entries[key] = marshal.dumps(code := generate())
    return code


def _compile(source: str, mode: Any) -> CodeType:
    return cached(f"{mode}\n{source}", lambda: compile(source, "<string>", mode, dont_inherit=True))


def _save(file: str, loaded: int) -> None:
    if len(_entries) == loaded or sys.dont_write_bytecode:
        return
    draft = f"{file}.{os.getpid()}"
    try:
        with open(draft, "xb") as stream:
            stream.write(marshal.dumps(_entries))
        os.replace(draft, file)
    except OSError:
        with suppress(OSError):
            os.unlink(draft)
