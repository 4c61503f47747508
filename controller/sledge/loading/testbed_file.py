"""Read testbed files and slices, with the keys that the services add."""

import os
import traceback
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from sledge.errors import InputError, KeyPath, Mistake
from sledge.services import SERVICES
from sledge.testbed import Document, Reader, Scope, Section, Slice, Testbed, read_document
from sledge.testbed.shared_cores import shared_cores
from sledge.testbed.ties import tie_mistakes


def load_testbed(path: str | Path) -> Testbed:
    """Read and check a testbed file, offline. An InputError lists all of its mistakes."""
    return testbed_in(read_document(Path(path)))


def testbed_in(document: Document) -> Testbed:
    SERVICES.check()
    scope = Scope(folder=document.path.parent)
    scope.names["service"].update(SERVICES)
    scope.measures.update((name, each.measure) for name, each in SERVICES.items())
    scope.names["radio role"].update(name for name, each in SERVICES.items() if each.step is None)
    reader = Reader(scope, _kinds())
    testbed = reader.testbed(document.path.resolve(), document.data, _sections())
    if testbed:
        # A slice that has mistakes of its own is no unknown name.
        paths = (each.path for each in reader.mistakes)
        unread = {str(path[1]) for path in paths if len(path) > 1 and path[0] == "slices"}
        reader.mistakes += [*_mistakes(testbed), *_tie_mistakes(testbed.slices, unread)]
    document.refuse(reader.mistakes)
    assert testbed
    document.warn([*reader.doubts, *_warnings(testbed)])
    return testbed


def load_for_destroy(path: str | Path) -> Testbed:
    """Read a testbed file, or else only its machines.

    Neither a typo in the file nor a fault in a plug-in may keep a radio on.
    """
    document = read_document(Path(path))
    try:
        testbed = testbed_in(document)
        for service in SERVICES.values():
            service.machines(testbed)  # the one method that `destroy` calls, so try it here
        return testbed
    except Exception as error:
        reader = Reader(Scope(folder=document.path.parent), {})
        if not (logins := reader.logins(document.path.resolve(), document.data, _sections())):
            raise
        SERVICES.drop_plugins()
        document.warn(error.mistakes if isinstance(error, InputError) else [_bug(error)])
        return logins


def _bug(error: Exception) -> Mistake:
    """Say where an exception was raised. Its text is left out, since it may quote a secret."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    return Mistake((), f"raised {type(error).__name__}", place.filename, place.lineno)


def read_slices(testbed: Testbed, data: object, path: KeyPath = ()) -> dict[str, Slice]:
    """Check slices by name, given as in a file, for a testbed. Mistakes' keys start with `path`."""
    reader = Reader(replace(testbed.scope, suggestions={}), _kinds())
    slices = reader.slices(data, path)
    for name, each in slices.items():
        reader.mistakes += (
            replace(found, path=(*path, *found.path[1:]))
            if found.path[:1] == ("slices",)
            else Mistake((*path, name), f"the testbed cannot serve it: {found}")
            for found in _mistakes(replace(testbed, slices={name: each}))
        )
    if reader.mistakes:
        raise InputError(*reader.mistakes)
    return slices


def with_slices(testbed: Testbed, slices: Mapping[str, Slice | Mapping[str, Any]]) -> Testbed:
    """The testbed with these slices instead of its own. Each may be given as in a file."""
    typed = {name: dict(each) for name, each in slices.items() if not isinstance(each, Slice)}
    read = read_slices(testbed, typed, ("slices",))
    own = {name: each if isinstance(each, Slice) else read[name] for name, each in slices.items()}
    if mistakes := _tie_mistakes(own):
        raise InputError(*mistakes)
    return replace(testbed, slices=own)


def testbed_schema() -> dict[str, Any]:
    from sledge.testbed.schema import json_schema

    SERVICES.check()
    return json_schema(_kinds(), _sections())


def write_starter(path: Path) -> None:
    """Write a first testbed file, which only its owner can read, since it is to hold SIM keys."""
    try:
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(Path(__file__).with_name("starter.yaml").read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _kinds() -> dict[str, type[Slice]]:
    return {name: service.slice_kind for name, service in SERVICES.items()}


def _sections() -> list[type[Section]]:
    return [service.section for service in SERVICES.values() if service.section]


def _mistakes(testbed: Testbed) -> list[Mistake]:
    found = [mistake for service in SERVICES.values() for mistake in service.mistakes(testbed)]
    for name, each in testbed.slices.items():
        own = SERVICES[each.service].follows(testbed, name) if each.beside else None
        if own and own != each.beside:
            cause = f"{name} is beside {own} already, and can be beside only one. Leave it out"
            found.append(Mistake(("slices", name, "beside"), cause))
    return found


def _tie_mistakes(slices: Mapping[str, Slice], absent: Collection[str] = ()) -> list[Mistake]:
    return [replace(each, path=("slices", *each.path)) for each in tie_mistakes(slices, absent)]


def _warnings(testbed: Testbed) -> Iterator[Mistake]:
    logins = {name: (node.host, node.ssh) for name, node in testbed.nodes.items()}
    for name, cause in shared_cores(testbed, logins).items():
        yield Mistake(("nodes", name), cause)
    yield from testbed.scope.warnings
    for service in SERVICES.values():
        yield from service.warnings(testbed)
