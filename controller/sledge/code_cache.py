"""A cache of generated code: dataclasses' methods, annotations, templates, regular expressions.

Python caches the bytecode of modules, but compiles such code anew in every process, which would be
a third of a short command's time. The cache lies in `__pycache__` and follows the same rules: it is
written only where bytecode may be, and can be deleted at any time. The key of an entry is the whole
source of its code, so no entry is ever stale.
"""

import atexit
import collections
import dataclasses
import marshal
import os
import re
import sys
import typing
from collections.abc import Callable
from contextlib import suppress
from importlib.util import cache_from_source
from inspect import CO_OPTIMIZED
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any, TypeVar

Code = TypeVar("Code", CodeType, tuple[Any, ...])

_MOST_ENTRIES = 10_000
"""Upgrades leave entries behind, so a cache that has grown to this is started again."""

_entries: dict[str, bytes] = {}
_compile_pattern_anew = re.compile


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
    evaluator = sys.modules.get("annotationlib", typing)  # of annotations: it moved in Python 3.14
    vars(evaluator)["compile"] = lambda source, _, mode: _compile(source, mode)
    re.compile = _compile_pattern


def cached(key: str, generate: Callable[[], Code]) -> Code:
    """The result of `generate`, which must depend on nothing but `key`."""
    with suppress(KeyError, EOFError, TypeError, ValueError):
        stored: Code = marshal.loads(_entries[key])
        return stored
    _entries[key] = marshal.dumps(code := generate())
    return code


def _compile(source: str, mode: Any) -> CodeType:
    return cached(f"{mode}\n{source}", lambda: compile(source, "<string>", mode, dont_inherit=True))


def _compile_pattern(pattern: Any, flags: int = 0) -> Any:
    """`re.compile`, cached for a module's constants. A function's pattern might hold a secret."""
    if type(pattern) in (str, bytes) and not sys._getframe(1).f_code.co_flags & CO_OPTIMIZED:
        # If the pattern is wrong, or `re` works in another way, the plain call below says so.
        with suppress(Exception):
            compiler = vars(sys.modules["re._compiler"])
            key = f"re {sys.hexversion} {int(flags)}\n{pattern!r}"
            arguments = cached(key, lambda: _engine_arguments(compiler, pattern, int(flags)))
            return compiler["_sre"].compile(*arguments)
    return _compile_pattern_anew(pattern, flags)


def _engine_arguments(compiler: dict[str, Any], pattern: Any, flags: int) -> tuple[Any, ...]:
    """Run the last step of `re.compile`, up to where it hands its code to the engine in C."""
    engine = SimpleNamespace(compile=lambda *arguments: arguments)
    last_step = FunctionType(compiler["compile"].__code__, compiler | {"_sre": engine})
    source, flags, code, *groups = last_step(pattern, flags)
    return source, int(flags), [*map(int, code)], *groups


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
