"""Work out what would get a slice in: a higher value, or a smaller demand."""

import math
from dataclasses import replace

from sledge import esp
from sledge.control.capacity.booked_room import bookings_displaced, breaks_a_booking
from sledge.control.capacity.models import Explanation
from sledge.control.capacity.moves import as_enforced, with_asked
from sledge.control.capacity.room import Room, budget_of, situation_of
from sledge.control.planning.admission import Policy
from sledge.control.planning.ties import leader_of
from sledge.control.summaries.models import Plan
from sledge.errors import InputError, suggest
from sledge.esp.problem import plain
from sledge.esp.time_budget import TimeBudget
from sledge.services import SERVICES
from sledge.testbed import Slice, Testbed

_ENDED = "it has ended"
_FIRST_COME = "bookings are promised in the order in which they come, whatever their values"
_BREAKS_BOOKING = "it is not preemptible, and would hold room that is booked"
_IN_A_BOOKING = (
    "it can have only its booking's room, and competes with the other slices within that"
)
_VALUES_IGNORED = "admission maximises the number of slices, and ignores their values"
_TOO_LARGE = "it would not fit even if it were the only slice"
_OUTRANKED = "what it needs is held by slices that have a higher priority or are not preemptible"
_TIED = "it and the slices that it needs could not all run, even if they were the only ones"
_OUT_OF_TIME = "no way to admit it was found within the time limit"


def explain_slice(
    plan: Plan, name: str, policy: Policy | None = None, *, applied: bool = False
) -> Explanation:
    """What would get a slice in, or at what value it would lose its place.

    `applied` says that the plan has been enforced since it was made, so that the non-preemptible
    slices that it started, and the bookings that it promised, can no longer be displaced.
    """
    if name not in plan.slices:
        raise InputError(f'there is no slice "{name}".{suggest(name, plan.slices)}')
    policy, result = policy or Policy(), plan.slices[name]
    explanation = Explanation(
        slice=name,
        service=result.service,
        admitted=name in plan.solution.grants and not (result.done or result.crashed),
        booked=result.booked,
        value=None,
        reason=result.reason,
        cause=result.cause,
        value_to_beat=None,
        obstacle=None,
        would_evict=(),
        would_admit=(),
        largest_demand={},
        exact=True,
        simulated=plan.simulated,
    )
    if result.expired or result.done or result.crashed:
        return replace(explanation, obstacle=_ENDED)
    is_guest = name in plan.decision.guests
    if (result.starts_at or is_guest) and (result.booked or explanation.admitted):
        return replace(explanation, value_to_beat=0)
    if is_guest:
        return replace(explanation, obstacle=_IN_A_BOOKING)
    if result.starts_at or name not in plan.problem.request:
        return replace(explanation, obstacle=_FIRST_COME if result.starts_at else _BREAKS_BOOKING)
    asked, budget = situation_of(plan).testbed.slices[name], budget_of(policy.time_limit)
    demand, exact = _largest_demand(plan, name, asked, budget.portion(0.5))
    explanation = replace(explanation, value=asked.value, largest_demand=demand, exact=exact)
    if policy.count:
        return replace(explanation, obstacle=_VALUES_IGNORED)
    collides = not explanation.admitted and breaks_a_booking(plan, name, asked)
    if collides and (applied or policy.promised):
        return replace(explanation, obstacle=_BREAKS_BOOKING)
    problem = as_enforced(plan) if applied else plan.solved or plan.problem
    explanation = _with_price(explanation, problem, plan, budget)
    if collides and explanation.value_to_beat is not None:
        # Only `serve` remembers its promises. `plan` considers bookings after the present slices.
        evicted = (*explanation.would_evict, *bookings_displaced(plan, name, asked))
        return replace(explanation, would_evict=evicted)
    return explanation


def largest_demand(
    plan: Plan, name: str, wanted: Slice | None = None, policy: Policy | None = None
) -> dict[str, float]:
    """The most that a slice could have in each cluster that it asks for, with nothing evicted.

    `wanted` stands for the plan's slice of that name, if there is one. The amounts fit together.
    """
    asked = wanted or situation_of(plan).testbed.slices[name]
    return _largest_demand(plan, name, asked, budget_of(policy.time_limit if policy else None))[0]


def _largest_demand(
    plan: Plan, name: str, asked: Slice, budget: TimeBudget
) -> tuple[dict[str, float], bool]:
    situation, problem = situation_of(plan), with_asked(plan, name, asked)
    others = {other: grants for other, grants in plan.solution.grants.items() if other != name}
    if waiting := set(problem.ties.required([name])) - others.keys() - {name}:
        # It can have only what is left once the slices that it needs are admitted too.
        needed = problem.only(waiting.union(others))
        together = esp.solve(needed, time_limit=budget.portion(0.5).left)
        if len(together.grants) < len(needed.requests):
            return dict.fromkeys(asked.demand, 0), together.status == "optimal"
        others = dict(together.grants)
    room, excluded = Room(situation, problem, others, budget), problem.request[name].excluded_nodes
    found: dict[str, float] = {}

    def allowed(trial: Slice) -> bool:
        return _is_valid(situation.testbed, name, trial) and not breaks_a_booking(plan, name, trial)

    # Clusters can compete for a pool, such as channels. So each first gets up to what was asked,
    # and only then is offered more.
    for cluster, limit in (*asked.demand.items(), *((k, math.inf) for k in asked.demand)):
        elsewhere = {k: amount for k, amount in found.items() if amount and k != cluster}
        trial = asked.model_copy(update={"demand": elsewhere})
        found[cluster] = room.largest(
            name, trial, cluster, at_most=limit, excluded=excluded, allowed=allowed
        )
    followers = (n for n, leader in problem.ties.leader.items() if leader == name and n in others)
    if not all(found.get(k) for each in followers for k in problem.request[each].demand):
        found = dict.fromkeys(found, 0)  # it cannot do without a cluster that a follower is in
    return found, room.exact


def _is_valid(testbed: Testbed, name: str, asked: Slice) -> bool:
    """Whether a file could hold this slice. One that names its WiFi client can have one link."""
    mistakes = SERVICES[asked.service].mistakes(replace(testbed, slices={name: asked}))
    return not any(mistake.path[:1] == ("slices",) for mistake in mistakes)


def _with_price(
    explanation: Explanation, problem: esp.Problem, plan: Plan, budget: TimeBudget
) -> Explanation:
    """Compare the best admissions with the slice and without it, as an auction does.

    What the other slices of its priority lose by its presence is the value that it must beat. The
    slices that it needs come in with it, so their values lower that.
    """
    name, planned, testbed = explanation.slice, plan.solution, situation_of(plan).testbed
    request = problem.request[name]
    peers = {r.name for r in problem.requests if r.priority == request.priority} - {name}

    def admission(value: float, *, is_planned: bool) -> esp.Solution:
        if is_planned and planned.status == "optimal":
            return planned
        requests = tuple(replace(r, value=value) if r is request else r for r in problem.requests)
        return esp.solve(replace(problem, requests=requests), time_limit=budget.portion(0.6).left)

    won = admission(2 * math.ceil(problem.worth(peers)) + 1, is_planned=explanation.admitted)
    if name not in won.grants:
        if won.status != "optimal":
            return replace(explanation, obstacle=_OUT_OF_TIME, exact=False)
        if esp.fits(problem.only(problem.ties.required([name]))):
            return replace(explanation, obstacle=_OUTRANKED)
        is_tied = request.group or leader_of(testbed, name)
        return replace(explanation, obstacle=_TIED if is_tied else _TOO_LARGE)
    lost = admission(0, is_planned=not explanation.admitted)
    price = problem.worth(peers & lost.grants.keys()) - problem.worth(peers & won.grants.keys())
    before, after = planned.grants, planned.grants if explanation.admitted else won.grants
    return replace(
        explanation,
        value_to_beat=plain(price) if price > 0 and name not in lost.grants else 0,
        obstacle=None,
        would_evict=tuple(other for other in before if other not in after),
        would_admit=tuple(other for other in after if other not in before and other != name),
        exact=explanation.exact and won.status == lost.status == "optimal",
    )
