"""Read a file of slices, and ask a server for them."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from sledge.client.client import Client
from sledge.client.errors import RequestError
from sledge.errors import Mistake
from sledge.loading.tenant_keys import service_of
from sledge.server.storage.models import SliceStatus
from sledge.services import SERVICES
from sledge.testbed import Document, Slice, read_document

Batch = dict[str, dict[str, Any]]
"""The requests of one call, by name: a group, or a single slice."""


@dataclass(frozen=True)
class RequestFile:
    """A file's slices, in the order in which they can be asked for."""

    document: Document
    batches: list[Batch]

    def send(self, client: Client) -> dict[str, SliceStatus]:
        """Ask for each slice or group in turn. An error names its line, and what was asked for."""
        answers: dict[str, SliceStatus] = {}
        for batch in self.batches:
            name, keys = next(iter(batch.items()))
            try:
                if keys.get("group"):
                    answers |= client.request_group(str(keys["group"]), batch)
                else:
                    answers[name] = client.request(name, keys)
            except RequestError as error:
                placed = [self._placed(mistake, batch) for mistake in error.mistakes]
                if answers:
                    kept = f"These were asked for before that, and stay: {', '.join(answers)}"
                    placed.append(Mistake((), kept))
                raise type(error)(*placed) from None
        return {name: answers[name] for name in self.document.data["slices"]}

    def _placed(self, mistake: Mistake, batch: Batch) -> Mistake:
        """Give a line to the server's `name.key: cause`."""
        where, _, cause = mistake.cause.partition(": ")
        for name in sorted(batch, key=len, reverse=True):
            if where == name or where.startswith(f"{name}."):
                keys = where.removeprefix(name).split(".")[1:]
                return self.document.place(Mistake(("slices", name, *keys), cause))
        return mistake


def read_requests(path: Path) -> RequestFile:
    """Only `slices` is read, so a whole testbed file will do. The server checks each one's keys."""
    document = read_document(path)
    slices = document.data.get("slices") if isinstance(document.data, dict) else None
    if not (slices and isinstance(slices, dict)):
        document.refuse([Mistake(("slices",), "should name each slice to ask for, with its keys")])
    assert slices
    document.refuse(
        Mistake(("slices", name), "should be a mapping of keys to values")
        for name, keys in slices.items()
        if not isinstance(keys, dict)
    )
    batches: dict[tuple[str, str], Batch] = {}
    for name, keys in slices.items():
        tie = ("group", str(keys["group"])) if keys.get("group") else ("slice", name)
        batches.setdefault(tie, {})[name] = _with_booleans(keys)
    return RequestFile(document, _leaders_first([*batches.values()]))


def _with_booleans(keys: dict[str, Any]) -> dict[str, Any]:
    """A file's values are all text, and the API's other users expect JSON's true and false."""
    service = SERVICES.get(service_of(keys))
    fields = (service.slice_kind if service else Slice).model_fields
    typed = dict(keys)
    for key in keys.keys() & {"if_it_fits", *(n for n in fields if fields[n].annotation is bool)}:
        with suppress(ValidationError):  # the server says what is wrong with it
            typed[key] = TypeAdapter(bool).validate_python(keys[key])
    return typed


def _leaders_first(batches: list[Batch]) -> list[Batch]:
    """Put each slice after the one that it is `beside`, and the booking that it is `within`."""
    ordered = []
    while batches:
        ready = next((each for each in batches if not _waits(each, batches)), batches[0])
        ordered.append(ready)
        batches.remove(ready)
    return ordered


def _waits(batch: Batch, unsent: list[Batch]) -> bool:
    needed = [keys.get(tie) for keys in batch.values() for tie in ("beside", "within")]
    return any(
        name in needed or (keys.get("group") and keys["group"] in needed)
        for other in unsent
        if other is not batch
        for name, keys in other.items()
    )
