"""The client for reading a node's logs and results, and for running a command there."""

import base64
import io
import itertools
import logging
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

from sledge.errors import HostError
from sledge.hosts.host import Host
from sledge.hosts.transport.backend import in_background
from sledge.hosts.units import Container, Unit

_NO_LIMIT = 1e9
"""The timeout of a request that may take any time. Heartbeats still detect a lost host."""
_BATCHES_AHEAD = 3
"""Batches requested in parallel, to keep the connection busy while earlier ones are written."""

log = logging.getLogger(__name__)


class ResultsSize(NamedTuple):
    """How much a node holds of a slice's results."""

    bytes: int
    denied: bool
    """Whether some of them are unreadable for the login."""


class LogPart(NamedTuple):
    """The lines that a unit has logged since a cursor, and the cursor that follows them."""

    cursor: object
    text: str
    restarted: bool
    gap: bool
    """Whether earlier lines were trimmed from the log before they could be read."""


class HostAccess(Host):
    """A `Host` that also reads logs and results. Each copy or command needs its own session."""

    _must_finish = False

    @classmethod
    def beside(cls, host: Host) -> Self:
        """A client on the same session as `host`."""
        return cls(host.site, host._session)

    def close(self) -> None:
        """End any command or copy that is under way, and then the session."""
        try:
            if self._must_finish and self.is_connected:
                self.finish()
        except HostError as error:
            log.warning("%s", error)
        finally:
            self._session.close()

    def log_since(self, unit: Unit, cursor: object, lines: int | None) -> LogPart:
        """Read a unit's new log lines. With no cursor, read the last `lines` lines, or all."""
        container = self._container(unit) if isinstance(unit, Container) else None
        asked = {"name": unit.name, "container": container, "cursor": cursor, "lines": lines}
        return LogPart(**self._ask("log_since", **asked))

    def runs(self, name: str | None, tenant: str | None) -> list[dict[str, Any]]:
        """The records that `helper.runs` describes, of one slice and one tenant if given."""
        return list(self._ask("runs_list", _NO_LIMIT, name=name, tenant=tenant))

    def run_log(self, owner: str, id: str, lines: int) -> str:
        return str(self._ask("run_log", owner=owner, id=id, lines=lines))

    def delete_runs(self, owner: str, ids: Sequence[str]) -> None:
        self._ask("run_delete", _NO_LIMIT, owner=owner, ids=ids)

    def results_size(self, name: str, tenant: str | None, run: str | None) -> ResultsSize | None:
        found = self._ask("results_size", _NO_LIMIT, name=name, tenant=tenant, run=run)
        return ResultsSize(**found) if found else None

    def result_records(
        self, name: str, tenant: str | None, run: str | None, denied: bool
    ) -> Iterator[tuple[list[Any], memoryview]]:
        """The records that `helper.result_reader` describes, each with its bytes."""
        self._must_finish = denied
        self._ask("results_open", name=name, tenant=tenant, run=run, denied=denied)
        for batch in self._batches():
            data = memoryview(batch["data"])
            for record in batch["records"]:
                length = record[2] if record[0] == "data" else 0
                yield record, data[:length]
                data = data[length:]

    def _batches(self) -> Iterator[dict[str, Any]]:
        def ask(op: str) -> Any:
            return self._ask(op, _NO_LIMIT)

        asked = deque(in_background(ask, "results_read") for _ in range(_BATCHES_AHEAD))
        early: dict[int, dict[str, Any]] = {}  # the helper's threads may answer in any order
        for number in itertools.count(1):
            while number not in early:
                batch = asked.popleft().result()
                early[batch["number"]] = batch
            if not early[number]["records"]:
                return
            asked.append(in_background(ask, "results_read"))
            yield early.pop(number)

    def start_command(
        self, argv: Sequence[str], env: Mapping[str, str], root: bool, inside: Container | None
    ) -> None:
        self._must_finish = True
        container = self._container(inside) if inside else None
        variables = [f"{name}={value}" for name, value in env.items()]
        digest = inside.digest if inside and inside.isolation else None
        asked = {"argv": argv, "env": variables, "root": root, "container": container}
        self._ask("command_start", digest=digest, **asked)

    def write_input(self, data: bytes) -> bool:
        """Write to the command's input, or close it if `data` is empty. False once it is closed."""
        return bool(self._ask("command_write", _NO_LIMIT, content=base64.b64encode(data).decode()))

    def read_output(self) -> tuple[list[tuple[int, bytes]], int | None]:
        """Wait for pieces of output, each with its file descriptor, or else for the exit code."""
        answer = self._ask("command_read", _NO_LIMIT)
        data = io.BytesIO(answer["data"])
        return [(stream, data.read(length)) for stream, length in answer["parts"]], answer["exit"]

    def finish(self) -> None:
        """End the command, or remove the container through which results are read."""
        self._must_finish = False
        self._ask("finish")
