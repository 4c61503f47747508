"""From a decision to how each slice stands, and from two such states to what has happened."""

from collections.abc import Collection, Iterator, Mapping

from sledge.control import Plan, SliceResult, served
from sledge.server.reconcile.node_health import Sighting
from sledge.server.reconcile.round import Decider
from sledge.server.storage.models import Event, Happening, Standing, Trouble, now
from sledge.testbed import Slice

Standings = Mapping[str, Standing]


def decided(decider: Decider, plan: Plan) -> dict[str, Standing]:
    requests = decider.tenants_requests()
    _, barred = decider.terms.sort(requests)
    asked = [
        *(
            _of_the_file(n, each, plan.simulated)
            for n, each in decider.terms.testbed.slices.items()
        ),
        *(Standing.of(request, "pending", plan.simulated) for request in requests),
    ]

    def settled(standing: Standing) -> Standing:
        name = standing.name
        if name in barred:
            return standing.now("invalid", Trouble(f"the testbed has changed: {barred[name]}"))
        if name in decider.aside:
            return standing.now("failed", decider.setbacks.troubles[name])
        return _planned(standing, plan.slices[name], decider.before, decider.sighting.lost)

    return {standing.name: settled(standing) for standing in asked}


def _of_the_file(name: str, asked: Slice, simulated: bool) -> Standing:
    return Standing(
        name=name,
        service=asked.service,
        tenant=asked.tenant,
        state="pending",
        source="file",
        # Its other keys may hold the operator's paths and URLs.
        request=asked.model_dump(include={"service", "value", "demand", "preemptible"}),
        simulated=simulated,
    )


def _planned(
    standing: Standing, result: SliceResult, before: Standings, lost: Collection[str]
) -> Standing:
    if result.admitted:
        return Standing.model_validate({**result.to_dict(), **_identity(standing)})
    trouble = Trouble(result.cause or "", result.reason)
    old = _earlier(standing, before)
    if not (old and (old.admitted or old.evicted)):
        return standing.now("rejected", trouble)
    if gone := _out_of_service(old, lost):
        trouble = Trouble(f"{gone}, and {trouble.reason}", f"{gone}, and {trouble.detail}")
    return standing.now("evicted", trouble).model_copy(update={"evicted": True})


def _identity(standing: Standing) -> dict[str, object]:
    own = {"name", "source", "request", "expires_at", "simulated"}
    return {**standing.model_dump(include=own), "state": "running"}


def with_health(
    standings: Standings, down: Mapping[str, Trouble], unheard: Mapping[str, Trouble]
) -> dict[str, Standing]:
    def assessed(name: str, standing: Standing) -> Standing:
        if name in down:
            return standing.now("down", down[name])
        if name in unheard:
            return standing.now("unknown", unheard[name])
        return standing.now("running")

    return {n: assessed(n, each) if each.admitted else each for n, each in standings.items()}


def restarted(plan: Plan, seen: Sighting) -> dict[str, str]:
    """Why, for each slice that had a unit started."""
    started = {c.unit.id: c for c in plan.changes if c.action in ("start", "restart")}
    names = served([*({**seen.units} | {id: c.unit for id, c in started.items()}).values()])
    return {
        name: "its settings changed"
        if change.old and change.old.digest != change.unit.digest
        else "it had stopped working"
        for id, change in started.items()
        for name in names[id]
    }


def events(
    before: Standings,
    after: Standings,
    *,
    ended: Standings,
    refusals: Mapping[str, Trouble],
    restarted: Mapping[str, str],
    lost: Collection[str],
) -> Iterator[Event]:
    at = now()
    for name, old in before.items():
        if name not in ended and not (name in after and _earlier(after[name], before)):
            gone = old.model_copy(update={"admitted": False, "allocation": {}}).now("withdrawn")
            yield Event(at=at, event="withdrawn", why="it has left the testbed file", slice=gone)
    for standing in ended.values():
        yield Event(at=at, event=standing.state, why=standing.reason, slice=standing)
    for name, new in after.items():
        if trouble := refusals.get(name):
            yield Event(
                at=at, event="refused", why=trouble.reason, detail=trouble.detail, slice=new
            )
        if change := _change(_earlier(new, before), new, restarted.get(name), lost):
            yield Event(at=at, event=change[0], why=change[1], detail=new.detail, slice=new)


def _change(
    old: Standing | None, new: Standing, restart: str | None, lost: Collection[str]
) -> tuple[Happening, str | None] | None:
    if new.admitted and not (old and old.admitted):
        return "admitted", new.reason
    if old is None or (new.state != old.state and new.state != "running"):
        return new.state, new.reason
    if (new.request, new.expires_at) != (old.request, old.expires_at):
        return "changed", new.reason
    if new.allocation != old.allocation:
        return "moved", _out_of_service(old, lost) or "to make room"
    if restart and new.admitted:
        return "restarted", restart
    return ("recovered", None) if new.state != old.state else None


def _earlier(standing: Standing, before: Standings) -> Standing | None:
    """How it stood before, unless the name was then another slice's."""
    old = before.get(standing.name)
    return old if old and (old.tenant, old.source) == (standing.tenant, standing.source) else None


def _out_of_service(standing: Standing, lost: Collection[str]) -> str | None:
    nodes = [node for node in standing.allocation if node in lost]
    return f"{', '.join(nodes)} went out of service" if nodes else None
