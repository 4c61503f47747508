"""From a decision to how each slice stands, and from two such states to what has happened."""

from collections.abc import Collection, Mapping

from sledge.control import Plan, SliceResult
from sledge.server.reconcile.round import Decider
from sledge.server.storage.models import Standing, Trouble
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
    old = earlier(standing, before)
    if not (old and (old.admitted or old.evicted)):
        return standing.now("rejected", trouble)
    if gone := out_of_service(old, lost):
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


def earlier(standing: Standing, before: Standings) -> Standing | None:
    """How it stood before, unless the name was then another slice's."""
    old = before.get(standing.name)
    return old if old and (old.tenant, old.source) == (standing.tenant, standing.source) else None


def out_of_service(standing: Standing, lost: Collection[str]) -> str | None:
    nodes = [node for node in standing.allocation if node in lost]
    return f"{', '.join(nodes)} went out of service" if nodes else None
