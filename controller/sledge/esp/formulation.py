"""The Edge Slicing Problem as a MILP in PuLP, to be read beside section 5 of the Sl-EDGE paper.

The paper's symbols are kept: request r asks for τ in cluster k, is admitted if y is 1, and has the
share σ of node d, which has ρ of resource z. The first two methods are the paper's constraints.
The others add what a real testbed needs, and add nothing to a problem that does not use it.

To add a constraint, write one more method and call it from `__init__`. `--solver` then obeys it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, product
from typing import Any, TypeAlias

import pulp
from pulp import LpBinary, LpContinuous, LpInteger, lpSum

from sledge.esp.collateral import linear_rates
from sledge.esp.curve import Curve
from sledge.esp.elements import Grant, Node, Request
from sledge.esp.hardware.objectives import Objective
from sledge.esp.problem import Problem
from sledge.esp.verifier import request_faults

Linear: TypeAlias = Any  # a PuLP variable, or a linear expression in them


class Formulation:
    """The MILP `lp`, which maximises the admitted value, and its variables by name.

    All requests share the nodes at once, unless `moments` lists the sets of them that do.
    """

    def __init__(self, problem: Problem, moments: Sequence[Sequence[Request]] = ()) -> None:
        self.problem, self.lp = problem, pulp.LpProblem("ESP", pulp.LpMaximize)
        self.moments = moments or [problem.requests]
        self._names: Counter[str] = Counter()

        # Equation (4): y is 0 or 1.
        self.y = {r.name: self.variable(LpBinary, "y", r.name) for r in problem.requests}
        # Equation (5): σ is not negative. It exists only for the nodes that may serve r.
        self.sigma: dict[tuple[str, str], Linear] = {
            (r.name, d.name): self.variable(LpContinuous, "sigma", r.name, d.name)
            for r in problem.requests
            for k in problem.needs(r)
            for d in self.servers(r, k)
        }
        self.value = lpSum(r.value * self.y[r.name] for r in problem.requests)
        self.lp.setObjective(self.value)

        self.excess: dict[tuple[str, str], Linear] = {}  # by r and k: what grains give beyond τ
        self.steps: dict[tuple[str, str], Linear] = {}  # by r and d
        self.seats: dict[tuple[str, str, str], Linear] = {}  # by r, d and radio
        self.grains: dict[tuple[str, str, str], dict[int, Linear]] = {}  # likewise, then by size
        self._uses: dict[tuple[str, str], Linear] = {}
        for r in problem.requests:
            for k, tau in problem.needs(r).items():
                if r.type in problem.device_types:
                    self._whole_grains(r, k, tau)
                elif step := problem.step(r.type):
                    self._whole_steps(r, k, step)
                self._one_node(r, k)
                self._eq2_demand(r, k, tau)
            if r.fixed:
                self._fixed(r)
        for present, d in product(self.moments, problem.nodes):
            if served := [r for r in present if (r.name, d.name) in self.sigma]:
                self._eq3_capacity(d, served)
        self._pools()
        self._ties()

    def _eq2_demand(self, r: Request, k: str, tau: float) -> None:
        """An admitted request gets its demand in each cluster, and a rejected one gets nothing."""
        shares = lpSum(self.sigma[r.name, d.name] for d in self.servers(r, k))
        excess = self.excess.get((r.name, k), 0)
        self.require(shares == tau * self.y[r.name] + excess, "eq2_demand", r.name, k)

    def _eq3_capacity(self, d: Node, served: Sequence[Request]) -> None:
        """The shares of a node, times its collateral matrix, fit within each of its resources."""
        problem = self.problem
        overheads = [*self._radios(d, served), *self._reserves(d, served)]
        curves = [curve for curve in d.curves if any(r.type == curve.type for r in served)]
        overheads += [(curve.resource, self._curve(d, curve, served)) for curve in curves]
        alpha = {type: linear_rates(problem, d, type) for type in problem.types}
        for i, (z, rho) in enumerate(zip(problem.resources, d.capacity, strict=True)):
            load = [a * self.sigma[r.name, d.name] for r in served if (a := alpha[r.type][i])]
            load += [amount for resource, amount in overheads if resource == z]
            if load:
                self.require(lpSum(load) <= rho, "eq3_capacity", d.name, z)

    def _curve(self, d: Node, curve: Curve, served: Sequence[Request]) -> Linear:
        """The load of piecewise-linear collateral. The node's total is cut into its segments.

        Where the curve bends up, the cheaper segment comes first and is filled first anyway. Where
        it bends down, a binary keeps the later segments empty until the earlier ones are full.
        """
        peers, name = [r for r in served if r.type == curve.type], (d.name, curve.type)
        segments = list(curve.segments(sum(self.largest_share(r, d) for r in peers)))
        used = [self.variable(LpContinuous, "segment", *name) for _ in segments]
        for segment, amount in zip(segments, used, strict=True):
            self.require(amount <= segment.length, "segment_length", *name)
        total = lpSum(self.sigma[r.name, d.name] for r in peers)
        self.require(lpSum(used) == total, "curve_total", *name)
        for i, (before, after) in enumerate(pairwise(segments), 1):
            if after.slope < before.slope:
                passed = self.variable(LpBinary, "past_bend", *name)
                self.require(lpSum(used[:i]) >= after.start * passed, "before_bend", *name)
                rest = segments[-1].end - after.start
                self.require(lpSum(used[i:]) <= rest * passed, "after_bend", *name)
        return lpSum(each.slope * amount for each, amount in zip(segments, used, strict=True))

    def _whole_steps(self, r: Request, k: str, step: float) -> None:
        """A share is a multiple of its type's step, such as a hundredth of a core."""
        for d in self.servers(r, k):
            key = r.name, d.name
            self.steps[key] = self.variable(LpInteger, "steps", *key)
            self.require(self.sigma[key] == step * self.steps[key], "whole_steps", *key)

    def _whole_grains(self, r: Request, k: str, tau: float) -> None:
        """A share of radios is made of whole grains, such as groups of RBs, with none to spare."""
        counts = defaultdict(list)  # by size
        for d in self.servers(r, k):
            amounts = []
            for radio, mode in d.modes(r.type).items():
                key = r.name, d.name, radio
                seat = self.seats[key] = self.variable(LpBinary, "seat", *key)
                grains = self.grains[key] = {}
                for size, stock in Counter(mode.grains).items():
                    grains[size] = self.variable(LpInteger, "grains", *key, size)
                    self.require(grains[size] <= stock * seat, "grains_need_seat", *key, size)
                    counts[size].append(grains[size])
                    amounts.append(size * grains[size])
                self.require(seat <= lpSum(grains.values()), "seat_needs_grains", *key)
            self.require(self.sigma[r.name, d.name] == lpSum(amounts), "grains", r.name, d.name)
        excess = self.excess[r.name, k] = self.variable(LpContinuous, "excess", r.name, k)
        largest = max(counts, default=1)
        self.require(excess <= (largest - 1) * self.y[r.name], "excess", r.name, k)
        for size in sorted(counts)[:-1]:  # the excess is less than the smallest grain that it holds
            holds = self.variable(LpBinary, "holds", r.name, k, size)
            self.require(lpSum(counts[size]) <= tau * holds, "holds", r.name, k, size)
            self.require(excess <= largest - 1 - (largest - size) * holds, "spare", r.name, k, size)

    def _radios(self, d: Node, served: Sequence[Request]) -> Iterator[tuple[str, Linear]]:
        """A radio has one mode at a time, with so many seats and grains. Yield its idle costs."""
        for radio in d.devices:
            modes = []
            for mode in radio.modes:
                users = [(r.name, d.name, radio.name) for r in served if r.type == mode.type]
                name = d.name, radio.name, mode.type
                modes.append(on := self.variable(LpBinary, "on", *name))
                self.require(lpSum(self.seats[u] for u in users) <= mode.seats * on, "seats", *name)
                for size, stock in Counter(mode.grains).items():
                    given = lpSum(self.grains[user][size] for user in users)
                    self.require(given <= stock * on, "stock", *name, size)
                yield from ((z, idle * on) for z, idle in mode.idle.items())
            if len(modes) > 1:
                self.require(lpSum(modes) <= 1, "one_mode", d.name, radio.name)

    def _pools(self) -> None:
        """Admitted requests claim no more than there is of a pool, such as the WiFi channels."""
        claims = defaultdict(list)
        for r in self.problem.requests:
            for pool, count in r.claims.items():
                claims[pool].append(count * self.y[r.name])
        for pool, claimed in claims.items():
            self.require(lpSum(claimed) <= self.problem.pools.get(pool, 0), "pool", pool)

    def _reserves(self, d: Node, served: Sequence[Request]) -> Iterator[tuple[str, Linear]]:
        """Yield what requests reserve, such as memory, on a node where they have any share."""
        for r in served:
            yield from ((z, n * self.uses(r, d)) for z, n in r.reserves.get(d.name, {}).items())

    def _one_node(self, r: Request, k: str) -> None:
        """A request that must be whole, such as a container, is on one node of each cluster."""
        if r.whole:
            nodes = lpSum(self.uses(r, d) for d in self.servers(r, k))
            self.require(nodes == self.y[r.name], "one_node", r.name, k)

    def _ties(self) -> None:
        """A group is admitted as one. A request `beside` another needs it, and its nodes."""
        problem = self.problem
        for name, needed in problem.ties.pairs:
            self.require(self.y[name] <= self.y[needed], "needs", name, needed)
        for name, leader in problem.ties.leader.items():
            r = problem.request[name]
            for k in problem.needs(r):
                least = problem.least_share(problem.request[leader], k) or 1
                for d in self.servers(r, k):
                    carried = self.sigma.get((leader, d.name), 0)
                    self.require(least * self.uses(r, d) <= carried, "beside", name, d.name)

    def _fixed(self, r: Request) -> None:
        """A fixed request is admitted only with the grants that it runs on."""
        if any(request_faults(self.problem, r, r.running)):
            self.require(self.y[r.name] == 0, "fixed", r.name)
        else:
            self.keep(r, r.running, self.y[r.name])

    def keep(self, r: Request, grants: Sequence[Grant], kept: Linear) -> None:
        """Where `kept` is 1, r has at least `grants`."""
        for grant in grants:
            key = r.name, grant.node
            self.require(self.sigma[key] >= grant.amount * kept, "keep", *key)
            for size, count in Counter(grant.grains).items():
                grains = self.grains[*key, grant.device or ""][size]
                self.require(grains >= count * kept, "keep", *key, grant.device, size)

    def loss(self, objective: Objective, moved: Mapping[tuple[str, str], Linear]) -> Linear:
        """The loss by one objective, such as the pins that are rejected or a priority's value.

        Pins and priorities are not constraints, since they cannot always be met. Each one's loss
        is minimised in turn, the highest first, and then held at that least value. An objective
        may also count the steady requests that are `moved`, by request and cluster.
        """
        return lpSum(
            cost * (1 - self.y[what] if isinstance(what, str) else moved.get(what, 0))
            for what, cost in objective.items()
        )

    def uses(self, r: Request, d: Node) -> Linear:
        """A variable that is 1 where σ is above 0. It is made on first use."""
        if (key := (r.name, d.name)) not in self._uses:
            self._uses[key] = uses = self.variable(LpBinary, "uses", *key)
            self.require(self.sigma[key] <= self.largest_share(r, d) * uses, "uses", *key)
            if step := self.problem.step(r.type):
                self.require(self.sigma[key] >= step * uses, "uses_only_if", *key)
        return self._uses[key]

    def largest_share(self, r: Request, d: Node) -> float:
        grains = [size for mode in d.modes(r.type).values() for size in mode.grains]
        return sum(grains) or self.problem.needs(r)[d.cluster]

    def servers(self, r: Request, k: str) -> list[Node]:
        nodes = self.problem.servers(k, r.type, r.excluded_nodes)
        return [d for d in nodes if not r.fixed or any(g.node == d.name for g in r.running)]

    def variable(self, category: str, *name: object) -> Linear:
        return self.lp.add_variable(self._name(*name), 0, cat=category)

    def require(self, constraint: Linear, *name: object) -> None:
        self.lp.addConstraint(constraint, self._name(*name))

    def _name(self, *words: object) -> str:
        """The words as one name that LP and MPS files allow, numbered if it is taken."""
        name = re.sub(r"[^A-Za-z0-9]", "_", "_".join(map(str, words)))[:80]
        self._names[name] += 1
        return name if self._names[name] == 1 else f"{name}.{self._names[name]}"
