"""The `Client`: all that a tenant can do through a server, from Python."""

import logging
import math
import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import quote

import prometheus_client
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

from sledge.client import logins
from sledge.client.commands import run_command
from sledge.client.connection import Connection
from sledge.client.download import unpack
from sledge.client.errors import ConflictError, ForbiddenError, NotFoundError, TokenError, WaitError
from sledge.client.statuses import ENDED, Goal, as_status, has_reached, is_hopeless, sentence
from sledge.control import CopiedResults, LogLine, Run, Status
from sledge.control.access.commands import CommandResult, Readable, Writable, check_command
from sledge.control.access.logs import Cursors, NewLines, follow
from sledge.control.access.results import CopyProgress
from sledge.control.capacity import Capacity, Explanation
from sledge.errors import InputError, SledgeError
from sledge.hosts import UnitId
from sledge.loading.tenant_keys import without_times
from sledge.server.api import schemas
from sledge.server.api.output_schemas import Cursor, NewLogs, Runs, Units
from sledge.server.storage.models import Event, SliceStatus
from sledge.server.usage.totals import UsageReport

Answer = TypeVar("Answer", bound=BaseModel)
Keys = Mapping[str, Any]

_POLL_SECONDS = 0.5
_MOST_LISTED = 1000
"""The most events or lines of a log that the server gives at once."""

log = logging.getLogger(__name__)


class Client:
    """A tenant's way to a served testbed. Any thread may use it.

    `token` and `ca`, the PEM file of a lab's own certificate authority, default to SLEDGE_TOKEN
    and SLEDGE_CA, and then to what `sledge-ctl login` has kept. A call waits up to `patience`
    seconds for a server that is away. A `with` block ends the slices that were first asked for
    inside it.
    """

    def __init__(
        self,
        url: str,
        token: str | None = None,
        *,
        ca: str | Path | None = None,
        patience: float = 60,
    ) -> None:
        self.url = logins.server_url(url)
        token, ca = token or os.environ.get("SLEDGE_TOKEN"), ca or os.environ.get("SLEDGE_CA")
        if not (token := token or logins.load(self.url).token):
            raise TokenError(f"no token. Run `sledge-ctl login {self.url}`, or set SLEDGE_TOKEN")
        authority = Path(ca).expanduser() if ca else logins.kept_authority(self.url)
        self._connection = Connection(self.url, logins.checked_token(token), authority, patience)
        self._rented: dict[str, None] | None = None
        """Inside a `with` block: the slices to end when it is left, oldest first."""

    def __repr__(self) -> str:
        return f"<Client of {self.url}>"

    def __enter__(self) -> Self:
        self._rented = {}
        return self

    def __exit__(self, _: object, raised: BaseException | None, __: object) -> None:
        rented = self._rented or {}
        try:
            with suppress(NotFoundError):  # the server has refused that request
                self.end_all([*reversed(rented)])
        except SledgeError as error:
            if rented:
                error.add_note(f"These slices may not have been ended: {', '.join(rented)}")
            if not raised:
                raise
            raised.add_note("\n".join([str(error), *getattr(error, "__notes__", ())]))
        finally:
            self._rented = None
            self.close()

    def close(self) -> None:
        """Close the connections. Slices go on running."""
        self._connection.close()

    def call(self, method: str, path: str, body: object = None, **query: object) -> Any:
        """Call any route under /api/v1 that can safely be repeated, and return its JSON."""
        return self._connection.call(method, path, lambda r: r.json(), body=body, query=query)

    def me(self) -> schemas.TenantInfo:
        """Whose the token is, and that tenant's limits."""
        return self._ask(schemas.TenantInfo, "GET", "me")

    def nodes(self) -> schemas.Nodes:
        return self._ask(schemas.Nodes, "GET", "nodes")

    def capacity(self) -> Capacity:
        """What is used, and the largest requests that would be admitted now."""
        return Capacity.from_dict(self.call("GET", "capacity"))

    def usage(
        self, start: datetime | None = None, end: datetime | None = None, *, slices: bool = False
    ) -> UsageReport:
        """What was granted and used, by tenant and service. Only operators see other tenants'."""
        times = {"from": start and start.isoformat(), "to": end and end.isoformat()}
        return self._ask(UsageReport, "GET", "usage", None, slices=slices, **times)

    def slices(self) -> dict[str, SliceStatus]:
        return self._ask(schemas.Slices, "GET", "slices").slices

    def slice(self, name: str) -> SliceStatus:
        return self._ask(SliceStatus, "GET", _path(name))

    def status(self) -> Status:
        """The tenant's slices, and the health of their programs and of the nodes."""
        slices, seen = self.slices(), self._ask(Units, "GET", "units")
        nodes = {name: machine.error for name, machine in seen.nodes.items()}
        return replace(as_status(slices, seen.simulated), units=seen.units, nodes=nodes)

    def explain(self, name: str) -> Explanation:
        """What value or demand would get a slice admitted."""
        return Explanation.from_dict(self.call("GET", _path(name, "explain")))

    def events(self, after: int | None = None) -> list[Event]:
        """Up to 1,000 events, oldest first: those after the one with this ID, or the latest."""
        return self._ask(schemas.Events, "GET", "events", after=after, limit=_MOST_LISTED).events

    def metrics(self) -> list[prometheus_client.Metric]:
        """The latest samples of the tenant's slices."""
        text = self._connection.call("GET", "/metrics", lambda response: response.text)
        return list(text_string_to_metric_families(text))

    def request(self, name: str, keys: Keys | None = None, /, **more: Any) -> SliceStatus:
        """Ask for a slice, or replace the request of that name. Returns once it is decided.

        A slice that does not fit is no error: it is `rejected`, and waits for room.
        """
        path = _path(name)
        self._note_rented(name)
        return self._decided(self._ask(SliceStatus, "PUT", path, {**(keys or {}), **more}))

    def request_group(self, group: str, slices: Mapping[str, Keys]) -> dict[str, SliceStatus]:
        """Ask for slices that are admitted together or not at all."""
        path = _path(group, under="groups")
        self._note_rented(*slices)
        answers = self._ask(schemas.Slices, "PUT", path, {"slices": slices}).slices
        return {name: self._decided(answer) for name, answer in answers.items()}

    def change(self, name: str, /, **changes: Any) -> SliceStatus:
        """Change these keys of a request, and keep the others and its end. None removes a key.

        A change that does not fit raises ConflictError, and the slice runs on as before. New times
        for a member of a group are the whole group's.
        """
        old = self.slice(name)
        if old.source == "file":
            raise InputError(f"{name} is in the testbed file, and only an edit changes it")
        if old.admitted:
            changes.setdefault("if_it_fits", True)
        times = {key: changes[key] for key in changes.keys() - without_times(changes).keys()}
        if not (times and (group := old.request.get("group"))):
            return self.request(name, _changed(old, changes))
        members = {
            other: _changed(each, changes if other == name else times)
            for other, each in self.slices().items()
            if (each.tenant, each.request.get("group")) == (old.tenant, group)
        }
        return self.request_group(group, members)[name]

    def resize(self, name: str, demand: Mapping[str, float | str | None]) -> SliceStatus:
        """Change a slice's demand in these clusters. None leaves a cluster."""
        merged = {**self.slice(name).request["demand"], **demand}
        return self.change(name, demand={k: each for k, each in merged.items() if each is not None})

    def renew(self, name: str, duration: str | timedelta) -> SliceStatus:
        """Let a slice last this long from now, or from its start if that is yet to come."""
        return self.change(name, duration=duration)

    def wait(
        self,
        *names: str,
        until: Goal | None = None,
        timeout: float | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> dict[str, SliceStatus]:
        """Wait until each job is done and each other slice runs, or all are as `until` says.

        Raises WaitError if one fails or ends first, or after `timeout` seconds. `progress` is
        given a sentence on the slices that are waited for, whenever that changes.
        """
        if until not in (None, "running", "done"):
            raise InputError('until: should be "running" or "done"')
        give_up = time.monotonic() + (math.inf if timeout is None else timeout)
        found: dict[str, SliceStatus] = {}
        waiting, told = set(names), ""
        while True:
            known = self.slices()
            found |= {n: known.get(n) or self._last_status(n) for n in names if n in waiting}
            behind = {n: each for n, each in found.items() if not has_reached(each, until)}
            if not (waiting := set(behind)):
                return found
            if lost := [each for each in behind.values() if is_hopeless(each)]:
                raise WaitError("\n".join(map(sentence, lost)), found)
            if time.monotonic() >= give_up:
                lines = [f"{timeout:g} s have passed.", *map(sentence, behind.values())]
                raise WaitError("\n".join(lines), found)
            if progress and told != (told := "; ".join(map(sentence, behind.values()))):
                progress(told)
            time.sleep(_POLL_SECONDS)

    def end(self, name: str) -> SliceStatus:
        """End a slice, and return once its programs have stopped. It may have ended already."""
        return self.end_all([name])[name]

    def end_all(self, names: Iterable[str]) -> dict[str, SliceStatus]:
        """End slices. One that is unknown, or slow to stop, keeps no other running."""
        answers, refusals = {}, []
        for name in names:
            try:
                answers[name] = self._withdraw(name)
            except (NotFoundError, ForbiddenError) as error:
                refusals.append(error)
            if self._rented:
                self._rented.pop(name, None)
        ended = {name: self._decided(answer) for name, answer in answers.items()}
        if refusals:
            raise type(refusals[0])(*(mistake for each in refusals for mistake in each.mistakes))
        return ended

    def runs(self, name: str | None = None) -> list[Run]:
        """The tenant's runs that the nodes keep, of all slices or of one, oldest first."""
        found = self._ask(Runs, "GET", "runs", slice=name)
        for node in found.unasked:
            log.warning("%s does not answer, so any runs there are left out", node)
        return found.runs

    def logs(self, name: str, lines: int = 100, *, run: str | None = None) -> dict[UnitId, str]:
        """The last lines, up to 1,000, of each program of this slice alone, or of one `run`."""
        path, lines = _path(name, "logs"), min(lines, _MOST_LISTED)
        found = self._ask(schemas.Logs, "GET", path, lines=lines, run=run)
        return {UnitId(each.node, each.unit): each.text for each in found.logs}

    def follow_logs(self, name: str, lines: int = 100) -> Generator[LogLine, None, None]:
        """The last lines of a slice's logs, and then each new one, without end."""
        self.slice(name)

        def read(cursors: Cursors, first_lines: int | None) -> dict[UnitId, NewLines]:
            known = [each.model_dump() for each in cursors.values() if isinstance(each, Cursor)]
            position = {"cursors": known, "lines": first_lines}
            try:
                found = self._ask(NewLogs, "POST", _path(name, "logs/next"), position).logs
            except NotFoundError:  # it has ended, and may be asked for again
                return {}
            return {UnitId(each.node, each.unit): each.as_new_lines() for each in found}

        return follow(name, read, lines, _POLL_SECONDS)

    def results(
        self,
        name: str,
        out: str | Path,
        *,
        progress: CopyProgress | None = None,
        run: str | None = None,
    ) -> Mapping[str, CopiedResults]:
        """Copy a slice's results from each node to `out/<node>/`, even after it has ended."""
        path = _path(name, "results")
        return self._connection.call(
            "GET", path, lambda r: unpack(r, Path(out), progress), query={"run": run}
        )

    def delete_results(self, name: str, *, run: str | None = None) -> list[str]:
        """Delete a slice's ended runs, or one `run`, with their results. Returns their nodes."""
        return self._ask(schemas.DeletedResults, "DELETE", _path(name, "results"), run=run).nodes

    def exec(
        self,
        target: str,
        command: Sequence[str],
        *,
        stdin: bytes | Readable = b"",
        stdout: Writable | None = None,
        stderr: Writable | None = None,
        timeout: float | None = None,
        stop: threading.Event | None = None,
        env: Mapping[str, str] | None = None,
    ) -> CommandResult:
        """Run a command in a slice of the tenant's own image, or in `SLICE@NODE`, until it ends.

        Output that is given no file is returned. `timeout`, `stop` or an interrupt ends it early.
        """
        check_command(command, env or {})
        if timeout is not None and not timeout > 0:
            raise InputError("a command's timeout must be above 0 s")
        name, _, node = target.partition("@")
        self.slice(name)  # this call waits for a server that is away, and the next cannot
        body = {"command": list(command), "node": node or None, "env": env or {}}
        streams = stdin, stdout, stderr
        return run_command(self._connection, _path(name, "exec"), body, *streams, timeout, stop)

    def _ask(
        self, kind: type[Answer], method: str, path: str, body: object = None, **query: object
    ) -> Answer:
        return self._connection.call(
            method, path, lambda r: kind.model_validate_json(r.content), body=body, query=query
        )

    def _note_rented(self, *names: str) -> None:
        """Note new slices before they are asked for, so that an interrupted call leaves none."""
        if self._rented is not None and (new := [n for n in names if n not in self._rented]):
            existing = self.slices()
            self._rented.update(dict.fromkeys(name for name in new if name not in existing))

    def _withdraw(self, name: str) -> SliceStatus:
        try:
            return self._ask(SliceStatus, "DELETE", _path(name))
        except NotFoundError:
            return self._last_status(name)

    def _decided(self, answer: SliceStatus) -> SliceStatus:
        """Wait out a 202. The server has stored the request, so it is not sent again."""
        if answer.state != "pending":
            return answer
        name = answer.name
        log.warning("%s waits: %s", name, answer.reason)
        while (status := self.slices().get(name)) and status.state == "pending":
            time.sleep(_POLL_SECONDS)
        if status and status.version == answer.version:
            return status
        news = [e for e in self._events_of(name) if e.event in ("refused", "changed", *ENDED)]
        if news and news[-1].event == "refused":
            raise ConflictError(f"{name}: {news[-1].why}")
        return status or self._last_status(name)

    def _last_status(self, name: str) -> SliceStatus:
        """The status with which a slice has ended."""
        for event in reversed(self._events_of(name)):
            if event.slice.state in ENDED:
                return event.slice
        raise NotFoundError(f"{name}: you have no slice of that name")

    def _events_of(self, name: str) -> list[Event]:
        return [event for event in self.events() if event.slice.name == name]


def _path(name: str, *rest: str, under: str = "slices") -> str:
    if not name.strip(".") or "/" in name:  # it would lead to another route
        raise InputError(f'"{name}" is no name. Use letters, digits, dots, dashes and underscores')
    return "/".join([under, quote(name, safe=""), *rest])


def _changed(old: SliceStatus, changes: Keys) -> dict[str, Any]:
    """A whole request with these changes. Its `duration` would start anew, so it gets an `end`."""
    keys = without_times(old.request)
    if old.expires_at and not changes.keys() & {"duration", "end"}:
        if "start" in changes and old.starts_at:  # a booking that moves keeps its length
            keys["duration"] = old.expires_at - old.starts_at
        else:
            keys["end"] = old.expires_at
    return keys | dict(changes)
