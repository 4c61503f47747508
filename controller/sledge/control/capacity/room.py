"""Search for the largest demand that fits beside a set of admitted slices."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

from sledge import esp
from sledge.control.planning.admission import build_request, seen_by
from sledge.control.summaries.models import Plan
from sledge.errors import InputError
from sledge.esp.elements import Grant, Grants
from sledge.esp.greedy import confined
from sledge.esp.occupancy import NodeLoads, Occupancy, total_amount
from sledge.esp.problem import multiple
from sledge.esp.time_budget import TimeBudget
from sledge.services import Situation
from sledge.testbed import Slice

NEWCOMER = "(new)"
"""The name of a trial slice. No real slice can have it."""
_UNLIMITED = 1e12  # what a node offers of a service that costs it nothing


def budget_of(time_limit: float | None) -> TimeBudget:
    return TimeBudget.of(math.inf if time_limit is None else time_limit)


def situation_of(plan: Plan) -> Situation:
    if plan.situation is None:
        raise InputError("this plan was not made by a Controller, so its testbed is not known")
    return plan.situation


def trial_request(situation: Situation, name: str, asked: Slice) -> esp.Request:
    """What admission would make of a slice that the testbed does not have in this form."""
    testbed = replace(situation.testbed, slices={name: asked})
    return build_request(seen_by(asked.service, replace(situation, testbed=testbed)), name)


class Room:
    """What is left beside the slices that hold `grants`. Those may be moved, as admission would.

    Once the budget is spent no move is looked for, so an answer may be too low, but still fits.
    """

    def __init__(
        self, situation: Situation, problem: esp.Problem, grants: Grants, budget: TimeBudget
    ) -> None:
        self._situation, self._problem, self._budget = situation, problem, budget
        self._occupancy = Occupancy(problem, grants)
        self._admitted: dict[str, esp.Problem] = {}  # by cluster
        self._searched: dict[str, bool] = {}
        self.exact = True

    def largest(
        self,
        name: str,
        asked: Slice,
        cluster: str,
        *,
        at_most: float = math.inf,
        excluded: frozenset[str] = frozenset(),
        allowed: Callable[[Slice], bool] = lambda _: True,
    ) -> float:
        """The most that a slice could have in `cluster`, on top of its demand in the others.

        It gets nothing on the `excluded` nodes, and only a demand that is `allowed` counts.
        """
        problem = self._problem
        if not (cluster in problem.clusters and problem.servers(cluster, asked.service, excluded)):
            return 0
        step, at_most = problem.step(asked.service) or 1, min(at_most, _UNLIMITED)

        def fits(steps: int) -> bool:
            trial = _with(asked, cluster, multiple(steps, step))
            return allowed(trial) and self._fits(self._request(name, trial, excluded))

        smallest = self._request(name, _with(asked, cluster, step), excluded)

        def offered(loads: NodeLoads) -> int:
            amount = min(at_most, total_amount(loads.offers(cluster, smallest, at_most)))
            return math.floor(amount / step + 1e-6)

        steps = last_true(fits, guess=offered(self._occupancy), most=offered(NodeLoads(problem)))
        return multiple(steps, step)

    def unmoved(self, asked: Slice, node: esp.Node) -> float:
        """The most that a new slice could have on one node, if no other slice moved."""
        request = self._request(NEWCOMER, _with(asked, node.cluster, 1), frozenset())
        offers = self._occupancy.node_offers(node.cluster, request, _UNLIMITED)
        return total_amount(offer for offer in offers if offer.node == node.name)

    def _request(self, name: str, asked: Slice, excluded: frozenset[str]) -> esp.Request:
        """A trial of a slice, with the leader and the reserves that the problem has for it."""
        trial = trial_request(self._situation, name, asked)
        known = self._problem.request.get(name, trial)
        return replace(trial, excluded_nodes=excluded, beside=known.beside, reserves=known.reserves)

    def _fits(self, request: esp.Request) -> bool:
        """Clusters share nothing but pools, so each is searched alone."""
        return not self._occupancy.exhausted_pools(request) and all(
            self._fits_in(cluster, replace(request, demand={cluster: amount}, claims={}))
            for cluster, amount in request.demand.items()
        )

    def _fits_in(self, cluster: str, part: esp.Request) -> bool:
        found = self._occupancy.find_room(confined(self._occupancy, part))
        if found is not None and self._carries_followers(cluster, part, found):
            return True
        if (key := repr(part)) not in self._searched:
            self._searched[key] = not self._budget.spent and self._fits_after_moves(cluster, part)
            self.exact &= self._searched[key] or not self._budget.spent
        return self._searched[key]

    def _carries_followers(self, cluster: str, part: esp.Request, grants: Iterable[Grant]) -> bool:
        """Whether these grants would put a slice on each node that its followers have."""
        problem, carriers = self._problem, self._problem.carriers(part, grants)
        return all(
            grant.node in carriers or problem.node[grant.node].cluster != cluster
            for follower, leader in problem.ties.leader.items()
            if leader == part.name
            for grant in self._occupancy.grants.get(follower, ())
        )

    def _fits_after_moves(self, cluster: str, part: esp.Request) -> bool:
        if cluster not in self._admitted:
            problem, grants = self._problem, self._occupancy.grants
            here = [name for name in grants if cluster in problem.request[name].demand]
            self._admitted[cluster] = problem.with_running(grants).within(cluster, here)
        admitted = self._admitted[cluster]
        problem = replace(admitted, requests=(*admitted.requests, part))
        if not esp.fits(problem, self._budget.left):
            return False
        # Admission would sooner evict a lower priority than move one of the newcomer's own.
        if all(request.priority >= part.priority for request in admitted.requests):
            return True
        return len(esp.solve(problem, time_limit=self._budget.left).grants) == len(problem.requests)


def _with(asked: Slice, cluster: str, amount: float) -> Slice:
    return asked.model_copy(update={"demand": {**asked.demand, cluster: amount}})


def last_true(holds: Callable[[int], bool], guess: int, most: int) -> int:
    """The largest number from 1 to `most` that `holds`, or 0. All smaller ones must hold too.

    It moves away from `guess` in growing strides, so a right guess costs two calls.
    """
    low, high, stride = 0, most + 1, 1
    trial = max(guess, 1)
    while high - low > 1:
        if not low < trial < high:
            trial = (low + high) // 2
        if holds(trial):
            low, trial = trial, trial + stride
        else:
            high, trial = trial, trial - stride
        stride *= 4
    return low
