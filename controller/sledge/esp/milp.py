"""O-ESP for hardware: the priorities of an admission, met strictly one after another."""

from decimal import Decimal

from sledge.esp.budget import Budget
from sledge.esp.model import Model
from sledge.esp.placement import place
from sledge.esp.problem import Problem, plain
from sledge.esp.program import total
from sledge.esp.solution import Outcome
from sledge.esp.standing import fill, standing


def optimise(problem: Problem, budget: Budget) -> Outcome:
    """Keep pins, then maximise value, then evict least, and then place what is admitted."""
    model = Model(problem, fill(standing(problem)))
    program, out = model.program, {name: 1 - y for name, y in model.admitted.items()}
    # A pin is a promise, and so it is kept even when time is up.
    program.minimise(total(out[r.name] for r in problem.requests if r.protected), Budget())
    budget.report("admitting")
    losses = [(Decimal(str(r.value)), out[r.name]) for r in problem.requests]
    bound = problem.worth(problem.request) - program.minimise_exactly(losses, budget)
    budget.report("placing", bound=plain(bound))
    program.minimise(total(out[r.name] for r in problem.requests if r.running), budget)
    grants = place(model, budget)
    return Outcome(grants, plain(bound), problem.worth(grants) >= bound)
