"""Check the keys that tie slices to each other: `group`, `beside` and `within`."""

from collections.abc import Collection, Iterator, Mapping

from sledge.errors import Mistake, suggest
from sledge.testbed import times
from sledge.testbed.model import Slice


def lenders_of(slices: Mapping[str, Slice], name: str) -> tuple[str, ...]:
    """The bookings whose room a slice is `within`. One of a group stands for the whole group."""
    asked = slices[name]
    if not asked.within:
        return ()
    booked = {n: each for n, each in slices.items() if each.start and each.tenant == asked.tenant}
    named = booked.get(asked.within)
    if named and not named.group:
        return (asked.within,)
    group = named.group if named else asked.within
    return tuple(sorted(other for other, each in booked.items() if each.group == group))


def tie_mistakes(slices: Mapping[str, Slice], absent: Collection[str] = ()) -> Iterator[Mistake]:
    """The ties among `slices` that can never be met. Each path is a slice's name and a key.

    `absent` are further names that `beside` may give, such as slices that a scenario adds later.
    Where the members of a group differ, the mistake is in the one that comes later in `slices`.
    """
    first_members: dict[tuple[str, str], str] = {}
    for name, asked in slices.items():
        if asked.group:
            first = first_members.setdefault((asked.tenant, asked.group), name)
            for key, value in _differences(asked, slices[first]):
                cause = f'should be {value}, as in {first}, since both are in group "{asked.group}"'
                yield Mistake((name, key), cause)
        if asked.within and (refusal := _why_not_within(name, slices, absent)):
            yield Mistake((name, "within"), refusal)
        if asked.beside and asked.beside in slices:
            if refusal := _why_not_beside(name, asked.beside, slices):
                yield Mistake((name, "beside"), refusal)
        elif asked.beside and asked.beside not in absent:
            own = {other for other, each in slices.items() if each.tenant == asked.tenant}
            hint = suggest(asked.beside, {*own, *absent} - {name})
            yield Mistake((name, "beside"), f'there is no slice "{asked.beside}".{hint}')


def _differences(member: Slice, first: Slice) -> Iterator[tuple[str, str]]:
    """The keys in which `member` must match `first` and does not, with the value that would."""
    if member.priority != first.priority:
        yield "priority", str(first.priority)
    if member.within != first.within:
        yield "within", first.within or "left out"
    if member.preemptible != first.preemptible:
        yield "preemptible", str(first.preemptible).lower()
    if member.start != first.start:
        yield "start", times.show(first.start) if first.start else "left out"
    elif member.start and member.end != first.end:
        if not first.end:
            yield "duration" if member.duration else "end", "left out"
        elif member.duration:
            yield "duration", f"{(first.end - member.start).total_seconds():.12g}s"
        else:
            yield "end", times.show(first.end)


def _why_not_within(name: str, slices: Mapping[str, Slice], absent: Collection[str]) -> str | None:
    asked = slices[name]
    if asked.start:
        return "is not for a slice that has a start of its own. Leave one of them out"
    if lenders_of(slices, name) or asked.within in absent:
        return None
    booked = {n: each for n, each in slices.items() if each.start and each.tenant == asked.tenant}
    hint = suggest(asked.within or "", {each.group or other for other, each in booked.items()})
    return f'there is no booking or booked group "{asked.within}".{hint}'


def _why_not_beside(name: str, leader: str, slices: Mapping[str, Slice]) -> str | None:
    asked, followed = slices[name], slices[leader]
    if leader == name:
        return f"{name} cannot be beside itself. Name another slice, or leave it out"
    if followed.tenant != asked.tenant:
        return f"{leader} is another tenant's slice. Name one of tenant {asked.tenant}"
    if asked.within and asked.within != followed.within:
        return f"{name} is within {asked.within}, and {leader} is not. Put both there"
    if apart := ", ".join(sorted(asked.demand.keys() - followed.demand.keys())):
        cause = f"{name} asks in {apart}, and {leader} does not. Add that to {leader}, or drop it"
        circle = _circle(name, slices)
        return f"the circle {' beside '.join(circle)} cannot be met: {cause}" if circle else cause
    if _is_promised(asked) and not (asked.group and asked.group == followed.group):
        own = "is a booking" if asked.start else "is not preemptible"
        if gap := _gap_in_promise(followed, asked):
            return (
                f"{name} {own}, but {leader} {gap}. Put both in one group, or make {leader} "
                f"a booking or non-preemptible for all of {name}'s time"
            )
    return None


def _circle(name: str, slices: Mapping[str, Slice]) -> list[str]:
    """The chain of `beside` that leads from a slice back to it, or nothing."""
    chain = [name]
    while (leader := slices[chain[-1]].beside) and leader in slices and leader not in chain:
        chain.append(leader)
    return [*chain, name] if leader == name else []


def _is_promised(asked: Slice) -> bool:
    return asked.start is not None or not asked.preemptible


def _gap_in_promise(leader: Slice, follower: Slice) -> str | None:
    """Why `leader` may be missing during some of `follower`'s time."""
    if not _is_promised(leader):
        return "may be evicted"
    if leader.start and not (follower.start and follower.start >= leader.start):
        return f"only starts at {times.show(leader.start)}"
    if leader.end and not (follower.end and follower.end <= leader.end):
        return f"ends at {times.show(leader.end)}"
    return None
