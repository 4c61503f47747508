"""Lend a booking's room to the slices that are `within` it.

A booking that has such *guests* runs no programs of its own. Its promise stays on the calendar, and
the guests compete for its grants with each other only. The winners then take the booking's place in
the testbed's admission, and what they leave of its room is withheld from everyone else.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from sledge import esp
from sledge.control.planning.admission import Admission
from sledge.control.planning.calendar import Reservation
from sledge.control.planning.nodes import can_serve
from sledge.control.planning.promises import Promises
from sledge.control.planning.rejections import Rejection, show_time
from sledge.esp.occupancy import Occupancy
from sledge.testbed import Testbed
from sledge.testbed.ties import lenders_of

Holding = tuple[esp.Request, Iterable[esp.Grant]]


@dataclass(frozen=True)
class Loans:
    """What the bookings' guests have won."""

    problem: esp.Problem
    """The testbed's problem, with those guests in the place of their bookings."""
    lenders: frozenset[str]
    reasons: Mapping[str, Rejection]
    """For each guest that has not won."""


def lend(
    testbed: Testbed,
    problem: esp.Problem,
    guests: Iterable[esp.Request],
    promises: Promises,
    admit: Callable[[esp.Problem], Admission],
) -> Loans:
    """Admit the `guests`, which `problem` lacks, to their bookings' rooms."""
    rooms: dict[tuple[str, ...], list[esp.Request]] = {}
    for guest in guests:
        rooms.setdefault(lenders_of(testbed.slices, guest.name), []).append(guest)
    lenders: set[str] = set()
    reasons: dict[str, Rejection] = {}
    for names, own in rooms.items():
        called = testbed.slices[own[0].name].within
        if obstacle := _obstacle(names, promises):
            reasons |= {guest.name: Rejection(f"{called} {obstacle}") for guest in own}
            continue
        lenders.update(names)
        booked = [promises.calendar.promised[name] for name in names]
        problem = replace(
            problem, requests=tuple(r for r in problem.requests if r.name not in names)
        )
        admission = admit(replace(_room(problem, booked), requests=tuple(own)))
        for name, why in admission.reasons.items():
            reasons[name] = replace(why, cause=f"within {called}, {why.cause}")
        won = [
            replace(guest, running=grants, pinned=True, fixed=True)
            for guest in own
            if (grants := admission.solution.grants.get(guest.name)) is not None
        ]
        problem = _less_unused(problem, booked, won)
        problem = replace(problem, requests=(*problem.requests, *won))
    return Loans(problem, frozenset(lenders), reasons)


def _obstacle(lenders: Sequence[str], promises: Promises) -> str | None:
    """Why these bookings cannot lend their room now, as the rest of a sentence about them."""
    calendar = promises.calendar
    for name in lenders:
        placed = calendar.promised.get(name)
        if not placed or name in promises.refusals or not calendar.is_usable(placed):
            return "has no room"
        if placed.start > calendar.now:
            return f"only starts at {show_time(placed.start)}"
        if promises.commitments[name].held:
            return "has a program of its own that cannot be stopped yet"
    return None if lenders else "is no booking of its tenant, or has ended"


def _room(problem: esp.Problem, booked: Sequence[Reservation]) -> esp.Problem:
    """The nodes cut down to the bookings' CPU and grains.

    A booking says little about memory, storage, seats and pools, so of those its guests may also
    have what no other slice holds.
    """
    others, lent = _taken(problem, _running(problem)), _taken(problem, _holdings(booked))
    # The booking has paid for its radios' CPU, which is not for its guests to spend otherwise.
    sold = [each for each in booked if each.request.type not in problem.device_types]
    cores = _taken(problem, _holdings(sold))
    is_radio = [type in problem.device_types for type in problem.types]

    def capacity(node: esp.Node, z: int) -> float:
        if problem.resources[z] == "compute":
            return round(cores.load(node.name)[z], 9)
        return max(lent.load(node.name)[z], node.capacity[z] - others.load(node.name)[z])

    def devices(node: esp.Node) -> Iterable[esp.Device]:
        for device in node.devices:
            if users := lent.users.get(place := (node.name, device.name)):
                mode = node.modes(users[0][0].type)[device.name]
                seats = max(len(users), mode.seats - len(others.users.get(place, ())))
                grains = tuple(size for _, grant in users for size in grant.grains)
                yield esp.Device(device.name, (esp.Mode(mode.type, grains, {}, seats),))

    def cut(node: esp.Node) -> esp.Node:
        free_radios = (
            tuple(0 if radio else rate for rate, radio in zip(rates, is_radio, strict=True))
            for rates in node.collateral
        )
        smaller = replace(
            node,
            capacity=tuple(capacity(node, z) for z in range(len(problem.resources))),
            collateral=tuple(free_radios),
            curves=tuple(each for each in node.curves if each.type not in problem.device_types),
        )
        return _with_devices(problem, smaller, devices(node))

    pools = {
        pool: max(lent.claimed[pool], size - others.claimed[pool])
        for pool, size in problem.pools.items()
    }
    nodes = tuple(cut(node) for node in problem.nodes if node.name in lent.used)
    return replace(problem, nodes=nodes, pools=pools)


def _less_unused(
    problem: esp.Problem, booked: Sequence[Reservation], guests: Sequence[esp.Request]
) -> esp.Problem:
    """Take off the nodes and pools what the bookings would hold, and their guests do not."""
    # Costs do not add up on a curve or a shared radio, so both are counted on top of the others.
    others = _running(problem)
    lent = _taken(problem, [*_holdings(booked), *others])
    used = _taken(problem, [*((guest, guest.running) for guest in guests), *others])
    places = {(g.node, g.device): each.request.type for each in booked for g in each.grants}

    def grains(taken: Occupancy, place: tuple[str, str]) -> Counter[int]:
        return Counter(size for _, grant in taken.users.get(place, ()) for size in grant.grains)

    def devices(node: esp.Node) -> Iterable[esp.Device]:
        for device in node.devices:
            if not (type := places.get(place := (node.name, device.name))):
                yield device
                continue
            mode = node.modes(type)[device.name]
            left = Counter(mode.grains) - (grains(lent, place) - grains(used, place))
            seats = mode.seats - max(0, len(lent.users[place]) - len(used.users.get(place, ())))
            if left and seats > 0:
                mode = replace(mode, grains=tuple(left.elements()), seats=seats)
                yield esp.Device(device.name, (mode,))

    def less(node: esp.Node) -> esp.Node:
        loads = zip(node.capacity, lent.load(node.name), used.load(node.name), strict=True)
        capacity = tuple(
            max(0, round(total - max(0, whole - part), 9)) for total, whole, part in loads
        )
        return _with_devices(problem, replace(node, capacity=capacity), devices(node))

    homes = {node for node, _ in places}
    unclaimed = lent.claimed - used.claimed
    return replace(
        problem,
        nodes=tuple(less(node) if node.name in homes else node for node in problem.nodes),
        pools={pool: max(0, size - unclaimed[pool]) for pool, size in problem.pools.items()},
    )


def _with_devices(problem: esp.Problem, node: esp.Node, devices: Iterable[esp.Device]) -> esp.Node:
    """A node is barred from a type whose devices it loses, or that would seem to need none."""
    node = replace(node, devices=tuple(devices))
    lacking = (type for type in problem.device_types if not node.modes(type))
    return replace(node, barred=node.barred.union(lacking))


def _holdings(booked: Iterable[Reservation]) -> list[Holding]:
    return [(each.request, each.grants) for each in booked]


def _running(problem: esp.Problem) -> list[Holding]:
    return [(request, request.running) for request in problem.requests if request.running]


def _taken(problem: esp.Problem, holdings: Iterable[Holding]) -> Occupancy:
    taken = Occupancy(problem)
    for request, grants in holdings:
        taken.add(request, tuple(g for g in grants if can_serve(problem, request.type, g)))
    return taken
