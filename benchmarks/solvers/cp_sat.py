"""A peer: the plain model of a hardware problem, on one worker of OR-Tools' CP-SAT.

It maximises value alone, so it has less to do than O-ESP, and it shares no code with it.
"""

import math
from collections import Counter, defaultdict

from ortools.sat.python import cp_model

from sledge.esp import Problem

_MICRO = 1_000_000  # CP-SAT takes only whole factors


def maximise(problem: Problem, time_limit: float | None) -> tuple[float, float]:
    """The best value that is found, and a proven bound."""
    model = cp_model.CpModel()
    admitted = {name: model.new_bool_var(name) for name in problem.request}
    loads = defaultdict(list)  # by node and resource
    for cluster, nodes in problem.clusters.items():
        modes_on = defaultdict(list)  # by node and device
        for t, type in enumerate(problem.types):
            asking = [r for r in problem.requests if r.type == type and cluster in r.demand]
            if step := problem.steps.get(type):
                steps = {r.name: round(r.demand[cluster] / step) for r in asking}
                given = {n.name: model.new_int_var(0, sum(steps.values()), "") for n in nodes}
                model.add(sum(given.values()) == sum(n * admitted[r] for r, n in steps.items()))
            else:
                given, received = defaultdict(int), defaultdict(int)
                for node in nodes:
                    for device, mode in node.modes(type).items():
                        on, amounts = _share_device(model, mode, len(asking))
                        modes_on[node.name, device].append(on)
                        given[node.name] += sum(amounts)
                        for request, amount in zip(asking, amounts, strict=True):
                            received[request.name] += amount
                        for resource, idle in mode.idle.items():
                            loads[node.name, resource].append(round(_MICRO * idle) * on)
                for request in asking:
                    model.add(
                        received[request.name] >= request.demand[cluster] * admitted[request.name]
                    )
            for node in nodes:
                for resource, row in zip(problem.resources, node.collateral, strict=True):
                    rate = round(_MICRO * row[t] * (step or 1))
                    loads[node.name, resource].append(rate * given[node.name])
        for on in modes_on.values():
            model.add_at_most_one(on)
    for (node, resource), terms in loads.items():
        capacity = problem.node[node].capacity[problem.resources.index(resource)]
        model.add(sum(terms) <= round(_MICRO * capacity))
    for pool, size in problem.pools.items():
        model.add(sum(r.claims.get(pool, 0) * admitted[r.name] for r in problem.requests) <= size)
    model.maximize(sum(r.value * admitted[r.name] for r in problem.requests))
    return _solve(model, time_limit)


def assign(problem: Problem, time_limit: float | None) -> tuple[float, float]:
    """Likewise for whole requests on one cluster, with a variable for each request and node."""
    model = cp_model.CpModel()
    placed = {r.name: [model.new_bool_var("") for _ in problem.nodes] for r in problem.requests}
    for choices in placed.values():
        model.add_at_most_one(choices)
    for d, node in enumerate(problem.nodes):
        for z, resource in enumerate(problem.resources):
            hundredths = [
                round(100 * node.collateral[z][0] * r.demand[node.cluster])
                + round(100 * r.reserves[node.name].get(resource, 0))
                for r in problem.requests
            ]
            here = [choices[d] for choices in placed.values()]
            model.add(cp_model.LinearExpr.weighted_sum(here, hundredths) <= 100 * node.capacity[z])
    model.maximize(sum(r.value * sum(placed[r.name]) for r in problem.requests))
    return _solve(model, time_limit)


def _solve(model, time_limit):
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    solver.parameters.max_time_in_seconds = time_limit or math.inf
    if solver.solve(model) == cp_model.UNKNOWN:
        return 0, math.inf
    return solver.objective_value, solver.best_objective_bound


def _share_device(model, mode, requests):
    """Whether a device is in `mode`, and the amount that it gives to each of so many requests."""
    on = model.new_bool_var("")
    seated = [model.new_bool_var("") for _ in range(requests)]
    model.add(sum(seated) <= mode.seats * on)
    amounts = [0] * requests
    for size, stock in Counter(mode.grains).items():
        counts = [model.new_int_var(0, stock, "") for _ in range(requests)]
        model.add(sum(counts) <= stock * on)
        for r, count in enumerate(counts):
            model.add(count <= stock * seated[r])
            amounts[r] += size * count
    return on, amounts
