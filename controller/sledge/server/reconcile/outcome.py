"""Work out what an enforced round has made of each request: kept, reverted or ended."""

from collections.abc import Mapping
from dataclasses import dataclass

from sledge.control import Plan
from sledge.server.reconcile import slice_status
from sledge.server.reconcile.proposal import RoundProposal
from sledge.server.storage.models import Ending, Explanation, SliceRequest, SliceStatus

_SUPERSEDED: Ending = "superseded"


@dataclass(frozen=True)
class Outcome:
    """What to store after a round."""

    statuses: Mapping[str, SliceStatus]
    """Of the slices that go on."""
    ended: Mapping[str, SliceStatus]
    """The last status of each request that is dropped."""
    replaced: Mapping[SliceRequest, SliceRequest | None]
    """The requests that go back to an earlier version, or are dropped."""


def outcome_of(
    proposal: RoundProposal,
    plan: Plan,
    requests: Mapping[str, SliceRequest],
    endings: Mapping[str, Ending],
) -> Outcome:
    """`requests` are as they were before the round. Those in `endings` had no part in it."""
    superseded = (requests.keys() - endings.keys()) & proposal.limits.testbed.slices.keys()
    deferred = proposal.deferred()
    ended = {
        name: SliceStatus.of(requests[name], how, plan.simulated)
        for name, how in {**endings, **dict.fromkeys(superseded, _SUPERSEDED)}.items()
        if name not in deferred
    }
    statuses = slice_status.decided(proposal, plan)
    for name in (name for name, result in plan.slices.items() if result.destroyed):
        why = Explanation(plan.slices[name].reason or "")
        ended[name] = statuses.pop(name).with_state("withdrawn", why)
    for name in proposal.refusals.keys() - proposal.requests.keys():
        refused = SliceStatus.of(requests[name], "rejected", plan.simulated)
        ended[name] = refused.with_state("rejected", proposal.refusals[name].why)
    reverted = {requests[name]: proposal.requests.get(name) for name in proposal.refusals}
    return Outcome(statuses, ended, reverted | {requests[name]: None for name in ended})
