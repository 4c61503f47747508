"""Place the promises that ask for something other than they were promised."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from sledge import esp
from sledge.control.planning.calendar import Reservation, problem_of
from sledge.control.planning.competition import Competition
from sledge.control.planning.promises import Promises, Refusal
from sledge.control.planning.rejections import Rejection
from sledge.esp.verifier import request_faults


@dataclass(frozen=True)
class Growth:
    """Changes to promises. A tenant's may neither leave its nodes nor disturb a higher priority."""

    problem: esp.Problem
    promises: Promises
    competition: Competition
    rentals: Collection[str]

    def place_all(self, names: Collection[str]) -> None:
        """Those that grow least come first, so that a renewal never loses to another's growth."""
        promises = self.promises
        for name in sorted(names, key=lambda name: (sum(self._gain(name).values()), name)):
            waiting = (n for n in promises.group_of(name) if n not in promises.calendar.promised)
            if name not in promises.refusals and (members := [*waiting]):
                self._place(members)

    def _place(self, members: list[str]) -> None:
        promises, first = self.promises, self.promises.wanted[members[0]]
        is_rental, before = first.name in self.rentals, promises.calendar
        higher = before.above(first.request.priority) if is_rental or first.is_booking else []
        staying = [name for name in members if self._stays(name)]
        anywhere = {name: self._as_it_was(name) for name in members}
        at_home = anywhere | {name: self._at_home(name, higher) for name in staying}
        choices = [at_home] if is_rental or not staying else [at_home, anywhere]
        if promises.add([[*each.values()] for each in choices], higher):
            for name in staying if is_rental else ():
                left = self._homes(name) - promises.calendar.promised[name].load.keys()
                if left and min(self._gain(name).values()) >= 0:
                    why = Rejection(f"it would have to leave {', '.join(sorted(left))}")
                    promises.refuse(name, Refusal("no room", why))
                    promises.calendar = before
                    break
        group = promises.group_of(first.name)
        if (
            first.name in promises.refusals
            and not first.is_booking
            and any(map(self._stays, group))
        ):
            promises.refusals |= {n: replace(promises.refusals[n], kind="unfit") for n in group}

    def _stays(self, name: str) -> bool:
        """Whether a slice has started, and all of its nodes still work."""
        request, has_started = (
            self.problem.request[name],
            self.promises.wanted[name].start <= self.promises.calendar.now,
        )
        return bool(request.running) and has_started and not self.problem.displaced(request)

    def _homes(self, name: str) -> set[str]:
        return {grant.node for grant in self.promises.running[name]}

    def _gain(self, name: str) -> dict[str, float]:
        """By cluster, how much more a slice asks for than it runs with."""
        gain = defaultdict(float, self.promises.wanted[name].request.demand)
        for grant in self.promises.running[name]:
            if node := self.problem.node.get(grant.node):
                gain[node.cluster] -= grant.amount
        return {cluster: round(amount, 6) for cluster, amount in gain.items()}

    def _as_it_was(self, name: str) -> Reservation:
        """A reservation that tries its earlier grants first."""
        promise = self.promises.commitments[name].promise
        grants = promise.grants if promise else self.promises.running[name]
        return self.promises.wanted[name].asking(running=grants)

    def _at_home(self, name: str, higher: Iterable[Reservation]) -> Reservation:
        """A running slice's reservation, with the grants that change the least."""
        problem, homes = self.problem, self._homes(name)
        wanted = self.promises.wanted[name].asking(running=self.promises.running[name])
        if not any(request_faults(problem, wanted.request, wanted.request.running)):
            return wanted.asking(fixed=True)
        if wanted.request.whole:
            clusters = {problem.node[node].cluster for node in homes}
            others = {node.name for k in clusters for node in problem.clusters[k]} - homes
            return wanted.asking(excluded_nodes=frozenset(others))
        unmoved = {each.name for each in higher}
        rivals = [
            replace(each, pinned=True, fixed=True) if each.name in unmoved else each
            for each in self.competition.requests()
            if each.name != name and each.running
        ]
        trial = problem_of(problem, [*rivals, replace(wanted.request, pinned=True)])
        grants = esp.solve(trial, time_limit=self.promises.time_limit).grants
        return wanted.asking(running=grants.get(name, wanted.request.running))
