"""What must hold after every step of a trial. Each check yields a sentence for each breach.

The checks know nothing of how the server decides. Where it may do either of two things, as after
the loss of a node, they accept both.
"""

from collections import Counter
from dataclasses import dataclass, field

from tests.server.crowded_lab import CORES, NODES, nodes_of
from tests.server.random_use.ledger import UNDECIDED, Ledger, Moment

WITHOUT_ROOM = ("rejected", "evicted", "failed", "invalid")


@dataclass
class Step:
    """One action, with all that could be seen before and after it."""

    ledger: Ledger
    before: Moment
    after: Moment = None
    call: str | None = None
    """The kind of call that a tenant made, if any."""
    name: str | None = None
    """The slice that the call or the crash was about."""
    answer: object = None
    """The call's status, or its ConflictError."""
    crash: bool = False
    events: list = field(default_factory=list)
    starts: Counter = field(default_factory=Counter)
    excesses: list = field(default_factory=list)
    seen: Counter = field(default_factory=Counter)
    """How often a check had something to judge, by the kind of case."""

    def story(self, name):
        return [each.event for each in self.events if each.slice.name == name]


def never_stalls(step):
    if step.after.server.status == "stalled":
        yield f"the server is stalled: {step.after.server.stall}"


def within_limits(step):
    yield from step.excesses


def bookings_are_kept(step):
    """An accepted booking is `booked` until its start, and has all its room from then on."""
    ledger, after = step.ledger, step.after
    for name, asked in ledger.decided().items():
        if name not in ledger.promised or asked.start is None or after.now >= asked.end:
            continue
        state = after.state(name)
        if ledger.had_loss(asked.demand, since=step.before.now) or _clashes(step, name, asked):
            continue
        if "evicted" in (state, *step.story(name)):
            yield f"the booking {name} was evicted, although no node was lost"
        elif after.now < asked.start:
            if state != "booked" and not _start_is_troubled(step, name, asked):
                yield f"the booking {name} is {state} before its start"
        elif not (_start_is_troubled(step, name, asked) or state == "done"):
            step.seen["booking kept"] += 1
            if state != "running" or _by_cluster(after.statuses[name]) != asked.demand:
                yield f"the booking {name} is {state} with {after.statuses[name].allocation}"


def promises_stay_put(step):
    """A started booking or non-preemptible slice keeps its programs while its nodes are in service.

    That includes the grace period of a silent node or Docker, and its own renewal.
    """
    for name, asked in _undisturbed(step):
        if name in step.ledger.promised and asked.is_promise:
            step.seen["promise stayed"] += 1
            if (how := _disturbance(step, name)) and not _clashes(step, name, asked):
                yield f"{name} runs on a promise, and {how}"


def clashes_are_announced(step):
    """A running booking that must yield to a later one after a loss has been warned."""
    for name, asked in _undisturbed(step):
        old = step.before.statuses[name]
        if asked.start is None or not _disturbance(step, name):
            continue
        rivals = [step.before.state(each) for each in _clashes(step, name, asked)]
        known = all(at < step.before.now for at in step.ledger.last_loss.values())
        if set(rivals) == {"booked"} and known and not (old.preempted_at or old.findings):
            yield f"the booking {name} lost its room with no warning"


def priorities_hold(step):
    """A preemptible slice is moved or stopped only for a booking, or for no lower priority."""
    before, after = step.before, step.after
    lost = step.ledger.lost(after.now)

    def takes_room(status):
        old = before.statuses.get(status.name)
        had = old.allocation if old and old.admitted else {}
        grew = sum(status.allocation.values()) > sum(had[node] for node in had.keys() - lost)
        tried = status.state in ("failed", *UNDECIDED) or status.name == step.name
        return grew or tried or step.starts[status.name] > len(had)

    for name, asked in _undisturbed(step):
        if asked.is_promise or not (how := _disturbance(step, name)):
            continue
        step.seen["slice preempted"] += 1
        priority = before.statuses[name].priority
        others = [s for s in after.statuses.values() if s.name != name and takes_room(s)]
        if not any(s.starts_at or (s.priority or 0) >= priority for s in others):
            yield f"{name} {how}, for no more than {[each.name for each in others]}"


def failures_undo_only_themselves(step):
    """A promised slice whose own start works is started once, whatever fails beside it."""
    for name, asked in step.ledger.decided().items():
        if asked.is_promise and step.starts[name] and not _start_is_troubled(step, name, asked):
            step.seen["promise started"] += 1
            if step.starts[name] > max(1, len(step.after.quotas.get(name, ()))):
                yield f"{name} was started {step.starts[name]} times"


def nothing_waits_for_a_start(step):
    """Calls are decided, and a first crash is repaired, however slow another slice's start is."""
    ledger, after, name = step.ledger, step.after, step.name
    if not name or ledger.silent or ledger.is_slow(name, after) or ledger.may_fail(name, after.now):
        return
    step.seen["call beside a slow start"] += bool(after.delayed)
    if step.crash:
        ends = min(each.end for each in ledger.versions[name] if each)
        if after.now < ends and after.state(name) in ("down", *UNDECIDED):
            yield f"{name} was not restarted after its first crash: it is {after.state(name)}"
    elif getattr(step.answer, "state", None) in UNDECIDED:
        # A request may have to wait for room that a slice gives up in the middle of its start.
        starting = [each for each in after.statuses if ledger.is_slow(each, after)]
        contested = {c for each in starting for c in after.statuses[each].request["demand"]}
        needs_room = step.call != "withdraw" and (
            step.call != "renew" or step.before.state(name) != "running"
        )
        if not (needs_room and contested & step.answer.request["demand"].keys()):
            yield f"the call to {step.call} {name} is left pending: {step.answer.reason}"


def free_room_is_given(step):
    """No preemptible transcoder waits while a working node has the cores for it."""
    ledger, after = step.ledger, step.after
    if ledger.hurried or ledger.silent or after.delayed:
        return
    for name, asked in ledger.decided().items():
        if asked.keys["service"] != "transcode" or asked.is_promise:
            continue
        if after.state(name) in ("rejected", "evicted") and not ledger.may_fail(name, after.now):
            [(cluster, cores)] = asked.demand.items()
            for node in nodes_of([cluster]) - ledger.drained:
                if _surely_free(step, node) >= cores:
                    yield f"{name} is {after.state(name)}, although {node} has {cores} cores free"


def states_are_true(step):
    """What a slice is said to hold is what the hosts run for it."""
    ledger, after = step.ledger, step.after
    for name in after.statuses.keys() | after.programs.keys():
        status, state = after.statuses.get(name), after.state(name)
        if ledger.is_slow(name, after) or state in UNDECIDED:
            continue
        quotas = {n: q for n, q in after.quotas.get(name, {}).items() if n not in ledger.silent}
        if state == "running" and not status.allocation.keys() & ledger.silent.keys():
            in_containers = status.service in ("container", "transcode")
            if not after.placed(name) or (in_containers and quotas != status.allocation):
                yield f"{name} is running with {status.allocation}, and its hosts have {quotas}"
        elif quotas and state in (None, "booked", "done", *WITHOUT_ROOM):
            yield f"{name} is {state or 'gone'}, and its hosts have {quotas}"
    answered, listed = getattr(step.answer, "state", None), after.state(step.name)
    if answered and listed and answered != listed and answered not in UNDECIDED:
        yield f"{step.name} was answered {answered}, and is listed as {listed}"


def changes_are_told(step):
    """Every new state has its event, and no event tells of a move that did not happen."""
    before, after = step.before, step.after
    for name, old in before.statuses.items():
        state, story = after.state(name), step.story(name)
        if old.source == "file" or {state, old.state} & {*UNDECIDED}:
            continue
        if state != old.state and not story:
            yield f"{name} went from {old.state} to {state or 'gone'} with no event"
        elif "moved" in story and state == "done" and not step.starts[name]:
            yield f"the job {name} has only finished, and is said to have moved"


def requests_are_kept(step):
    """A request is listed as it was sent until it ends, and is forgotten then."""
    ledger, after = step.ledger, step.after
    for name, versions in ledger.versions.items():
        status = after.statuses.get(name)
        live = [each for each in versions if each and after.now < each.end]
        if status is None:
            if len(live) == len(versions):
                yield f"{name} has vanished"
        elif not live:
            if not (ledger.silent or ledger.is_slow(name, after)):
                yield f"{name} has ended, and is still listed as {status.state}"
        elif status.state not in UNDECIDED and len(versions) > 1:
            yield f"{name} is none of the versions that were sent: {status}"


def jobs_run_once(step):
    for name in step.ledger.finished & step.ledger.decided().keys():
        if step.after.programs.get(name):
            yield f"the job {name} was done, and runs again"


CHECKS = {
    check.__name__: check
    for check in (
        never_stalls,
        within_limits,
        bookings_are_kept,
        promises_stay_put,
        clashes_are_announced,
        priorities_hold,
        failures_undo_only_themselves,
        nothing_waits_for_a_start,
        free_room_is_given,
        states_are_true,
        changes_are_told,
        requests_are_kept,
        jobs_run_once,
    )
}


def _undisturbed(step):
    """The slices that ran before the step, and that no resize, end, crash or loss has touched."""
    ledger, before, after = step.ledger, step.before, step.after
    for name, versions in ledger.versions.items():
        if before.state(name) not in ("running", "unknown") or not before.placed(name):
            continue
        if not all(each and each.covers(after.now) for each in versions):
            continue
        old = before.statuses[name]
        resized = any(each.demand != old.request["demand"] for each in versions)
        finished = versions[0].is_job and after.state(name) in ("done", "unknown")
        if resized or finished or (name == step.name and step.crash):
            continue
        if not old.allocation.keys() & ledger.lost(after.now):
            yield name, versions[0]


def _disturbance(step, name):
    """How a slice that ran has been stopped, moved or restarted, if it has."""
    before, after = step.before, step.after
    if (state := after.state(name)) in WITHOUT_ROOM or "evicted" in step.story(name):
        return f"was evicted, and is {state}"
    if before.placed(name).items() <= after.programs.get(name, {}).items():
        return None
    old, new = before.statuses[name].allocation, after.statuses[name].allocation
    return f"was restarted, with {old} before and {new} now"


def _clashes(step, name, asked):
    """The promises that a loss may have displaced, and that now take room in a slice's clusters."""
    ledger, before, after = step.ledger, step.before, step.after
    return [
        other
        for other, versions in ledger.versions.items()
        for each in versions
        if each and other != name and each.is_promise and each.covers(after.now)
        if each.demand.keys() & asked.demand.keys()
        if ledger.had_loss(each.demand, since=ledger.asked_at[other])
        if not before.placed(other) or before.placed(other) != after.placed(other)
        if after.state(other) not in ("rejected", "evicted", "done")
    ]


def _start_is_troubled(step, name, asked):
    ledger, after = step.ledger, step.after
    silent = nodes_of(asked.demand) & ledger.silent.keys()
    return silent or ledger.is_slow(name, after) or ledger.may_fail(name, after.now)


def _by_cluster(status):
    amounts = Counter()
    for node, amount in status.allocation.items():
        amounts[NODES[node]["cluster"]] += amount
    return {cluster: round(amount, 2) for cluster, amount in amounts.items()}


def _surely_free(step, node):
    """A node's free cores, or none if a radio or a slice that waits for a start may take some."""
    after = step.after
    radios = after.programs.keys() - after.quotas.keys()
    if any(unit.node == node for name in radios for unit in after.programs[name]):
        return 0
    for status in after.statuses.values():
        waits = status.state in ("down", "failed", *UNDECIDED)
        if waits and NODES[node]["cluster"] in status.request["demand"]:
            return 0
    return CORES[node] - sum(quotas.get(node, 0) for quotas in after.quotas.values())
