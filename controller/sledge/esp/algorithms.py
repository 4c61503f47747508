"""The entry points. `solve` runs the chosen algorithm and verifies its answer."""

import math
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from threading import Event
from typing import TYPE_CHECKING, get_args

from sledge.errors import InputError, suggest
from sledge.esp.coupling_blind import ignore_coupling
from sledge.esp.distributed.workers import InProcess, Workers
from sledge.esp.elements import Grants
from sledge.esp.exact import optimise
from sledge.esp.greedy import admit_some, keep_running, without_stranded
from sledge.esp.problem import Problem, plain
from sledge.esp.solution import Algorithm, Proposal, Solution, SolveStatus
from sledge.esp.ties import tie_mistakes
from sledge.esp.time_budget import Progress, TimeBudget
from sledge.esp.verifier import verify

if TYPE_CHECKING:
    import pulp

    from sledge.esp.virtual import VirtualNodes


def solve(
    problem: Problem,
    algorithm: Algorithm = "o-esp",
    *,
    epsilon: float = 0.1,
    time_limit: float | None = None,
    stop: Event | None = None,
    progress: Callable[[Progress], None] | None = None,
    virtual: "VirtualNodes | None" = None,
    workers: Workers | None = None,
    solver: str = "native",
) -> Solution:
    """Admit and place requests. When time is up or `stop` is set, return the best so far.

    V-ESP groups nodes by `epsilon`, unless it is given `virtual` nodes made earlier.
    The cluster steps of V-ESP and DC-ESP run on `workers`, by default in this process.
    O-ESP runs on our own `solver`, or on one that PuLP finds, such as "highs" or "cbc".
    """
    _check_options(problem, algorithm, epsilon, virtual, solver)
    _check_ties(problem)
    started = time.monotonic()
    budget = TimeBudget(started + _seconds(time_limit), stop, progress)
    workers = workers or InProcess()
    possible = without_stranded(problem)
    if solver != "native":
        from sledge.esp import pulp_stages
        from sledge.esp.pulp_solver import PulpSolver

        proposal = pulp_stages.optimise(possible, PulpSolver.find(solver), budget)
    elif len(running := keep_running(possible).grants) == len(possible.requests):
        proposal = Proposal(running, proven=True)
    elif algorithm == "o-esp":
        proposal = optimise(possible, budget)
    elif algorithm == "v-esp":
        from sledge.esp.stability import keep_in_place
        from sledge.esp.virtual import approximate, virtualise

        virtual = virtual or virtualise(possible, epsilon, budget.portion(0.5))
        proposal = keep_in_place(
            partial(approximate, workers=workers, virtual=virtual), possible, budget
        )
    elif algorithm == "dc-esp":
        from sledge.esp.distributed.admm import solve_by_admm
        from sledge.esp.stability import keep_in_place

        proposal = keep_in_place(partial(solve_by_admm, workers=workers), possible, budget)
    else:
        proposal = ignore_coupling(possible, budget)
    if not proposal.grants and not proposal.proven:
        proposal = replace(proposal, grants=admit_some(possible))
    solution = _as_solution(problem, algorithm, proposal)
    if solution.status != "overprovisioned":
        budget.report("verifying", solution.value, solution.bound)
        verify(problem, solution)
    return replace(solution, seconds=time.monotonic() - started)


def formulate(problem: Problem) -> "pulp.LpProblem":
    """The MILP of `formulation.py`, whose optimum is the value that `solve` admits.

    Pins and higher priorities come before value. If there are any, HiGHS first finds their best,
    and the MILP has constraints that hold them there.
    """
    from sledge.esp.pulp_stages import last_stage

    _check_ties(problem)
    return last_stage(problem)


def fits(problem: Problem, time_limit: float | None = None) -> bool:
    """Whether all of the requests can be admitted together, wherever they run now.

    The answer is exact, except that it is False if `time_limit` comes before a placement is found.
    """
    return place_all(problem, time_limit) is not None


def place_all(problem: Problem, time_limit: float | None = None) -> Grants | None:
    """Grants for every request if `fits` is True, and otherwise None."""
    from sledge.esp.hardware.packing import pack

    _check_ties(problem)
    return pack(problem, TimeBudget.of(_seconds(time_limit)))


def place_over_time(
    problem: Problem, moments: Sequence[Collection[str]], time_limit: float | None = None
) -> Grants | None:
    """One placement of every request, such that the requests named by each moment fit together.

    None means that there is none, and a TimeoutError that this is not known. Pools are ignored.
    """
    from sledge.esp import over_time

    _check_ties(problem)
    return over_time.place(problem, moments, TimeBudget.of(_seconds(time_limit)))


def _seconds(time_limit: float | None) -> float:
    if time_limit is not None and not time_limit >= 0:
        raise InputError(
            f"The time limit is a number of seconds from 0 up, and {time_limit} is not."
        )
    return math.inf if time_limit is None else time_limit


def _check_ties(problem: Problem) -> None:
    if mistakes := list(tie_mistakes(problem.requests)):
        raise InputError(*mistakes)


def _check_options(
    problem: Problem, algorithm: str, epsilon: float, virtual: "VirtualNodes | None", solver: str
) -> None:
    if algorithm not in (known := get_args(Algorithm)):
        raise InputError(f'There is no algorithm "{algorithm}".{suggest(algorithm, known)}')
    if solver != "native" and algorithm != "o-esp":
        raise InputError(f'Only o-esp can run on the solver "{solver}". {algorithm} has its own.')
    if not 0 <= epsilon < math.inf:
        raise InputError(f"Epsilon is a cosine distance from 0 up, and {epsilon} is not.")
    if virtual and virtual.real != problem.nodes:
        raise InputError("These virtual nodes stand for other nodes. Call virtualise again.")


def _as_solution(problem: Problem, algorithm: Algorithm, proposal: Proposal) -> Solution:
    place = attrgetter("node", "device") if problem.device_types else attrgetter("node")
    admitted = [request.name for request in problem.requests if request.name in proposal.grants]
    grants: Grants = {name: tuple(sorted(proposal.grants[name], key=place)) for name in admitted}
    value = plain(problem.worth(grants))
    proven = proposal.proven or len(grants) == len(problem.requests)
    status: SolveStatus = "optimal" if proven else "feasible"
    if proposal.details.get("overprovisioning"):
        status = "overprovisioned"
    bound = value if proven else proposal.bound
    return Solution(algorithm, status, value, bound, 0, grants, proposal.details)
