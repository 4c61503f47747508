"""The routes that give a tenant its slices' runs, logs and results, and delete those."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Annotated
from urllib.parse import quote

from fastapi import Depends, HTTPException, Query
from fastapi.responses import StreamingResponse

from sledge.control import NoResultsError, ResultsInUseError
from sledge.control.access.logs import NewLines, read_new_lines
from sledge.control.access.results import Results
from sledge.control.access.runs import RunHistory
from sledge.errors import HostError, InputError
from sledge.hosts import UnitId
from sledge.server.api import auth
from sledge.server.api.auth import App, Caller
from sledge.server.api.output_schemas import (
    RESULTS_BYTES,
    UNASKED_NODES,
    LogPosition,
    NewLogs,
    Runs,
    UnitLines,
)
from sledge.server.api.routes.common import UNKNOWN_SLICE, Router, errors
from sledge.server.api.schemas import DeletedResults, Logs, UnitLog
from sledge.server.tenancy.requests import UnknownSliceError
from sledge.server.tenancy.tokens import TokenOwner

MAX_READS = 2
"""For each tenant: how many downloads it may have open, and likewise requests for logs."""

_TAR = "application/x-tar"
_NO_RESULTS = errors(_404="You have no results under that name")
_UNREADABLE = errors(_502="A node could not be read")
_RunId = Annotated[str | None, Query(description="A run's `id`, in place of the latest run.")]

log = logging.getLogger(__name__)
router = Router()


@router.get("/runs", dependencies=[Depends(auth.at_most(MAX_READS, "requests for runs"))])
def runs(app: App, caller: Caller, slice: str | None = None) -> Runs:
    """The runs of your jobs and containers that the nodes keep, also of slices that have ended."""
    controller, testbed = app.loop.controller, app.loop.reloader.in_force.testbed
    history = RunHistory(controller.sessions, testbed, slice, _only(caller))
    unasked = sorted(site.node for site in history.failures)
    return Runs(simulated=controller.simulated, runs=history.runs, unasked=unasked)


@router.get(
    "/slices/{name}/logs",
    dependencies=[Depends(auth.at_most(MAX_READS, "requests for logs"))],
    responses=UNKNOWN_SLICE | _UNREADABLE,
)
def logs(
    app: App,
    caller: Caller,
    name: str,
    lines: Annotated[int, Query(ge=1, le=1000)] = 200,
    run: _RunId = None,
) -> Logs:
    """The last lines of each program that runs for this slice alone, or else of its latest run."""
    controller, testbed = app.loop.controller, app.loop.reloader.in_force.testbed
    texts: dict[UnitId, str] = {}
    with _reading(caller, f"the logs of {name}"):
        with suppress(InputError):  # a request that has no units is unknown to the hosts
            texts = controller.logs(testbed, name, lines, tenant=_only(caller), run=run)
        if run and not texts:
            raise UnknownSliceError("run")
        # A slice that has ended is known only by the logs that its nodes keep.
        if not texts and (status := app.requests.slice(caller, name)).state == "unknown":
            raise HostError(status.detail or status.reason)
    found = [UnitLog(node=id.node, unit=id.name, text=text) for id, text in sorted(texts.items())]
    return Logs(simulated=controller.simulated, slice=name, logs=found)


@router.post(
    "/slices/{name}/logs/next",
    dependencies=[Depends(auth.at_most(MAX_READS, "requests for logs"))],
    responses=UNKNOWN_SLICE,
)
def next_logs(app: App, caller: Caller, name: str, position: LogPosition) -> NewLogs:
    """The lines that have come since an earlier call. It changes nothing."""
    app.requests.slice(caller, name)
    controller, testbed = app.loop.controller, app.loop.reloader.in_force.testbed
    cursors = {UnitId(each.node, each.unit): each.on_host() for each in position.cursors}
    with _reading(caller, f"the logs of {name}"):
        observation = controller.sessions.observe(testbed)
        found = read_new_lines(
            controller.sessions, observation, name, cursors, position.lines, _only(caller)
        )
    if not caller.operator:  # a host's error names the host
        unread = [id for id, new in found.items() if new.error]
        found |= {id: NewLines(error=f"{id.node} does not answer") for id in unread}
    listed = [UnitLines.of(id, new) for id, new in sorted(found.items())]
    return NewLogs(simulated=controller.simulated, slice=name, logs=listed)


def _archive(
    app: App, caller: Caller, name: str, run: _RunId = None
) -> Iterator[StreamingResponse]:
    """A dependency, so that the session to the node is closed however the download ends."""
    controller, testbed = app.loop.controller, app.loop.reloader.in_force.testbed
    with _reading(caller, f"the results of {name}"):
        found = Results(controller.sessions, testbed, name, _only(caller), run)
    headers = {
        "Content-Disposition": f'attachment; filename="{quote(name)}.tar"',
        RESULTS_BYTES: str(found.size),
        UNASKED_NODES: ",".join(found.unasked),
    }
    with closing(found.archive()) as chunks:
        yield StreamingResponse(chunks, media_type=_TAR, headers=headers)


@router.get(
    "/slices/{name}/results",
    response_class=StreamingResponse,
    dependencies=[Depends(auth.at_most(MAX_READS, "downloads"))],
    responses={200: {"content": {_TAR: {}}}} | _NO_RESULTS | _UNREADABLE,
)
def results(archive: Annotated[StreamingResponse, Depends(_archive)]) -> StreamingResponse:
    """A tar archive with a folder for each node. It can be had after the slice has ended too."""
    return archive


@router.delete(
    "/slices/{name}/results",
    dependencies=[Depends(auth.at_most(MAX_READS, "deletions"))],
    responses=_NO_RESULTS | errors(_409="The slice still runs") | _UNREADABLE,
)
def delete_results(
    app: App,
    caller: Caller,
    name: str,
    run: Annotated[str | None, Query(description="A run's `id`, in place of all runs.")] = None,
) -> DeletedResults:
    """Delete the results, logs and records of a slice's ended runs, which frees their storage."""
    controller, testbed = app.loop.controller, app.loop.reloader.in_force.testbed
    try:
        with _reading(caller, f"the results of {name}"):
            nodes = controller.delete_results(testbed, name, tenant=_only(caller), run=run)
    except ResultsInUseError as error:
        raise HTTPException(409, str(error)) from None
    finally:
        app.loop.look_again()
    return DeletedResults(simulated=controller.simulated, slice=name, nodes=nodes)


def _only(caller: TokenOwner) -> str | None:
    """The tenant to whose programs and files the caller is limited."""
    return None if caller.operator else caller.tenant


@contextmanager
def _reading(caller: TokenOwner, what: str) -> Iterator[None]:
    """A host's error names the host, so a tenant gets only the fact."""
    try:
        yield
    except NoResultsError:
        raise HTTPException(404, "you have no results of a slice of that name") from None
    except HostError as error:
        log.warning("%r cannot be read: %s", what, error)
        why = str(error) if caller.operator else "a node could not be asked. Try again later"
        raise HTTPException(502, f"{what} cannot be read: {why}") from None
