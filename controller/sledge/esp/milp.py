"""O-ESP for hardware: the priorities of an admission, met strictly one after another."""

from decimal import Decimal

from sledge.esp.budget import Budget
from sledge.esp.ledger import total as amount_of
from sledge.esp.model import Model, Part
from sledge.esp.problem import Grants, Problem, plain
from sledge.esp.program import Linear, total
from sledge.esp.solution import Outcome
from sledge.esp.standing import fill, held, salvage, standing

# Packing without splits is NP-hard and only a matter of neatness, so its search is bounded:
# by a count of branches and not by the clock, which keeps the plan repeatable.
_NEATNESS_EFFORT = 200
_MOST_SHARES = 3000


def optimise(problem: Problem, budget: Budget) -> Outcome:
    """Keep pins, then maximise value, then evict, move, split and waste least."""
    model = Model(problem, fill(standing(problem)))
    program, out = model.program, {name: 1 - y for name, y in model.admitted.items()}
    # A pin is a promise, and so it is kept even when time is up.
    program.minimise(total(out[r.name] for r in problem.requests if r.protected), Budget())
    budget.report("admitting")
    losses = [(Decimal(str(r.value)), out[r.name]) for r in problem.requests]
    bound = problem.worth(problem.request) - program.minimise_exactly(losses, budget)
    budget.report("placing", bound=plain(bound))
    program.minimise(total(out[r.name] for r in problem.requests if r.running), budget)
    grants = _settle(model, budget)
    return Outcome(grants, plain(bound), problem.worth(grants) >= bound)


def _settle(model: Model, budget: Budget) -> Grants:
    program, parts = model.program, model.parts
    program.minimise(total(part.admitted - part.kept for part in parts if part.intact), budget)
    if model.shares <= _MOST_SHARES and not _unchanged(model) and not budget.spent:
        model.itemise()
        for part in parts:
            program.require(_places(part) >= part.admitted)
        program.minimise(total(_moves(model.problem, part) for part in parts), budget)
        splits = total(_places(part) - part.admitted for part in parts)
        program.minimise(splits, budget, effort=_NEATNESS_EFFORT)
        waste = total(
            total(part.amounts.values()) - part.need * part.admitted
            for part in parts
            if part.grains
        )
        program.minimise(waste, budget, effort=_NEATNESS_EFFORT)
    # Requests of no value are taken in here, and any answer that leant on a tolerance is mended.
    return fill(salvage(model.problem, model.grants()))


def _unchanged(model: Model) -> bool:
    """Whether the best is to leave all as it runs, since nothing is gone and nothing is new."""
    running = {r.name: set(r.running) for r in model.problem.requests if r.running}
    return {name: set(grants) for name, grants in model.grants().items()} == running


def _places(part: Part) -> Linear:
    uses = total(part.uses.values())
    return uses if part.grains else uses + len(part.intact) * part.kept


def _moves(problem: Problem, part: Part) -> Linear:
    """The places where a running request must start, and those it leaves without shrinking."""
    old = held(problem, part.request.running, part.cluster)
    if not old:
        return 0
    homes = {(grant.node, grant.device) for grant in old}
    arrivals = total(uses for place, uses in part.uses.items() if place not in homes)
    if not part.intact and amount_of(old) > problem.needs(part.request)[part.cluster]:
        return arrivals
    placed = part.admitted if part.grains else part.admitted - part.kept
    return arrivals + total(placed - uses for place, uses in part.uses.items() if place in homes)
