"""A reference for O-ESP: one MILP that says which request has what on every node and device.

It is slow, and shares no search or relaxation with the product. It takes whole values and types
with steps or devices, and finds only the best score, in the form of `small_problems.score`.
"""

import math
from collections import Counter, defaultdict

import highspy

from tests.esp.small_problems import costs_of_rejection, could_stay, usable_nodes


class ReferenceModel:
    def __init__(self, problem):
        self.problem = problem
        self.highs = highspy.Highs()
        self.highs.silent()
        self.highs.setOptionValue("mip_rel_gap", 0.0)
        self.highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)
        self.loads = defaultdict(list)  # by node and resource
        self.seats = defaultdict(list)  # by node, device and type
        self.grains = defaultdict(list)  # likewise, and by size
        self.disturbed, self.moves, self.splits, self.waste = [], [], [], []
        self.admitted = {r.name: self.highs.addBinary() for r in problem.requests}
        for request in problem.requests:
            for cluster, asked in request.demand.items():
                self._add_part(request, cluster, asked)
        for node in problem.nodes:
            self._limit(node)
        for pool, size in problem.pools.items():
            claims = (r.claims.get(pool, 0) * self.admitted[r.name] for r in problem.requests)
            self.highs.addConstr(self.highs.qsum(claims) <= size)

    def best_score(self):
        pins, admission = (
            tuple(
                self._minimise(int(cost) * (1 - self.admitted[name]) for name, cost in each.items())
                for each in objectives
            )
            for objectives in costs_of_rejection(self.problem)
        )
        placement = self.disturbed, self.moves, self.splits, self.waste
        return pins, admission, *map(self._minimise, placement)

    def admits_all(self):
        return self._minimise(1 - x for x in self.admitted.values()) == 0

    def _minimise(self, terms):
        if not (terms := list(terms)):
            return 0
        highs, cost = self.highs, self.highs.qsum(terms)
        highs.minimize(cost)
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        least = round(highs.getObjectiveValue())
        highs.addConstr(cost <= least)
        return least

    def _add_part(self, request, cluster, asked):
        highs, admitted = self.highs, self.admitted[request.name]
        nodes = [n for n in usable_nodes(self.problem, request).values() if n.cluster == cluster]
        step = self.problem.steps.get(request.type)
        need = math.ceil(asked / step - 1e-9) if step else asked
        # `held` counts steps, or grains of each size, and `uses` is 1 where there are any.
        held, uses = {}, {}
        for node in nodes:
            stocks = {d: Counter(mode.grains) for d, mode in node.modes(request.type).items()}
            for device, stock in ({None: {1: need}} if step else stocks).items():
                place = node.name, device
                uses[place] = highs.addBinary()
                self.seats[*place, request.type].append(uses[place])
                for size, most in stock.items():
                    count = held[*place, size] = highs.addIntegral(0, most)
                    highs.addConstr(count <= most * uses[place])
                    self.grains[*place, request.type, size].append(count)
                    for z, rate in enumerate(self.problem.rates(node, request.type)):
                        self.loads[node.name, z].append(rate * size * (step or 1) * count)
                highs.addConstr(uses[place] <= highs.qsum(held[*place, size] for size in stock))
        if not held:
            highs.addConstr(admitted <= 0)
            return
        if request.whole or request.reserves:
            hosts = {name: highs.addBinary() for name, _ in uses}
            for (name, _), used in uses.items():
                highs.addConstr(used <= hosts[name])
            for name, hosting in hosts.items():
                for resource, amount in request.reserves.get(name, {}).items():
                    z = self.problem.resources.index(resource)
                    self.loads[name, z].append(amount * hosting)
            if request.whole:
                highs.addConstr(highs.qsum(hosts.values()) <= 1)
        granted = highs.qsum(size * count for (*_, size), count in held.items())
        largest = max(size for *_, size in held)
        highs.addConstr(granted >= need * admitted)
        highs.addConstr(granted <= (need + largest - 1) * admitted)
        for (*_, size), count in held.items():
            if size < largest:  # the excess is less than the smallest grain that is held
                holds = highs.addBinary()
                highs.addConstr(count <= need * holds)
                highs.addConstr(granted + (largest - size) * holds <= need + largest - 1)
        self.waste.append(granted - need * admitted)
        self.splits.append(highs.qsum(uses.values()) - admitted)
        here = {node.name for node in self.problem.nodes if node.cluster == cluster}
        if old := [grant for grant in request.running if grant.node in here]:
            intact = could_stay(self.problem, request, cluster, old)
            shrinks = not intact and sum(g.amount for g in old) > need * (step or 1)
            homes = {(grant.node, grant.device) for grant in old}
            self.moves += [x for place, x in uses.items() if place not in homes]
            self.moves += [admitted - uses.get(place, 0) for place in homes if not shrinks]
            if intact:
                kept = highs.addBinary()
                self.disturbed.append(admitted - kept)
                for grant in old:
                    counts = {1: round(grant.amount / step)} if step else Counter(grant.grains)
                    for size, count in counts.items():
                        highs.addConstr(held[grant.node, grant.device, size] >= count * kept)

    def _limit(self, node):
        highs = self.highs
        for device in node.devices:
            on = [highs.addBinary() for _ in device.modes]
            highs.addConstr(highs.qsum(on) <= 1)
            for mode, is_on in zip(device.modes, on, strict=True):
                key = node.name, device.name, mode.type
                highs.addConstr(highs.qsum([-mode.seats * is_on, *self.seats[key]]) <= 0)
                for size, count in Counter(mode.grains).items():
                    highs.addConstr(highs.qsum([-count * is_on, *self.grains[*key, size]]) <= 0)
                for resource, idle in mode.idle.items():
                    self.loads[node.name, self.problem.resources.index(resource)].append(
                        idle * is_on
                    )
        for z, capacity in enumerate(node.capacity):
            if self.loads[node.name, z]:
                highs.addConstr(highs.qsum(self.loads[node.name, z]) <= capacity)
