"""Which requests need which others: those of a `group` each other, and one `beside` another it.

A request that is beside another is its follower, and that other is its leader.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from sledge.errors import Mistake, suggest
from sledge.esp.elements import Request


class Ties:
    """The ties among some requests. A tie to a request that is not among them is ignored."""

    def __init__(self, requests: Mapping[str, Request]) -> None:
        groups = defaultdict(list)
        self.leader: dict[str, str] = {}  # by follower
        for name, request in requests.items():
            if request.group is not None:
                groups[request.group].append(name)
            if request.beside is not None and request.beside in requests:
                self.leader[name] = request.beside
        self.groups: list[list[str]] = [members for members in groups.values() if len(members) > 1]
        self.followed = frozenset(self.leader.values())
        # In each pair, the first is admitted only with the second. A group is a ring of them.
        self.pairs: list[tuple[str, str]] = [*self.leader.items()]
        for members in self.groups:
            self.pairs += zip(members, [*members[1:], members[0]], strict=True)
        self.needs: dict[str, list[str]] = {}
        self._needed_by: dict[str, list[str]] = {}
        for name, needed in self.pairs:
            self.needs.setdefault(name, []).append(needed)
            self._needed_by.setdefault(needed, []).append(name)

    def __contains__(self, name: str) -> bool:
        return name in self.needs or name in self._needed_by

    def required(self, names: Iterable[str]) -> list[str]:
        """`names`, and every request without which one of them cannot be admitted."""
        return _reachable(names, self.needs)

    def dependent(self, names: Iterable[str]) -> list[str]:
        """`names`, and every request that cannot be admitted without one of them."""
        return _reachable(names, self._needed_by)

    def complete(self, names: Collection[str]) -> frozenset[str]:
        """`names`, less the requests that need one that is not among them."""
        lacking = (needed for needed in self._needed_by if needed not in names)
        return frozenset(names).difference(self.dependent(lacking))

    def leaders(self, name: str) -> list[str]:
        """The leader of a request, that one's leader, and so on, once each."""
        chain: list[str] = []
        while name in self.leader and (name := self.leader[name]) not in chain:
            chain.append(name)
        return chain


def _reachable(names: Iterable[str], edges: Mapping[str, Sequence[str]]) -> list[str]:
    found = dict.fromkeys(names)
    unvisited = list(found) if edges else []
    while unvisited:
        for name in edges.get(unvisited.pop(), ()):
            if name not in found:
                found[name] = None
                unvisited.append(name)
    return list(found)


def tie_mistakes(requests: Sequence[Request]) -> Iterator[Mistake]:
    """Each `beside` that names no other request, or is in a circle that can never be met."""
    followers = [(i, r, r.beside) for i, r in enumerate(requests) if r.beside is not None]
    by_name = {request.name: request for request in requests} if followers else {}
    ties = Ties(by_name)
    for i, request, leader in followers:
        path, name = ("requests", i, "beside"), request.name
        if leader not in by_name:
            yield Mistake(path, f'there is no request "{leader}".{suggest(leader, by_name)}')
        elif leader == name:
            yield Mistake(path, f"{name} cannot be beside itself")
        elif name in (circle := ties.leaders(name)) and (
            apart := clusters_apart(request, by_name[leader])
        ):
            yield Mistake(
                path,
                f"the circle {' beside '.join([name, *circle])} cannot be met: "
                f"{name} asks in {apart[0]}, and {leader} does not",
            )


def clusters_apart(follower: Request, leader: Request) -> list[str]:
    """The clusters in which `follower` asks for something, and `leader` for nothing."""
    return [k for k, amount in follower.demand.items() if amount and not leader.demand.get(k)]
