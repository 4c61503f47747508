"""Find a solver through PuLP and run it. This is the one place where PuLP 3 and 4 differ."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from inspect import signature
from typing import Any, Literal, Self

import highspy
import pulp

from sledge.errors import InputError, SledgeError
from sledge.esp.time_budget import TimeBudget

Outcome = Literal["optimal", "feasible", "infeasible", "unknown"]

# The solvers that PuLP does not call by their own name, with or without _CMD or _PY after it.
_ALIASES = {"COIN_CMD": "cbc", "PULP_CBC_CMD": "cbc", "PYGLPK": "glpk"}


@dataclass(frozen=True)
class PulpSolver:
    """An installed solver, under PuLP's name for it, with any options of its own."""

    name: str
    options: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def find(cls, wanted: str) -> Self:
        """The solver of a short name such as cbc, or of PuLP's name such as COIN_CMD."""
        available = pulp.listSolvers(onlyAvailable=True)
        for name in available:
            if wanted.lower() in (name.lower(), _short_name(name)):
                # HiGHS's default of 1e-6 would admit what the verifier refuses.
                return cls(name, {"mip_feasibility_tolerance": 1e-9} if name == "HiGHS" else {})
        installed = ["native", *sorted(set(map(_short_name, available)))]
        hint = " To install CBC: pip install 'pulp[cbc]'" if wanted.lower() == "cbc" else ""
        raise InputError(
            f'PuLP finds no solver "{wanted}". Choose from: {", ".join(installed)}.{hint}'
        )

    def run(self, lp: Any, budget: TimeBudget) -> Outcome:
        """Solve `lp` with no gap allowed, and leave the best point found in its variables."""
        if budget.spent:
            return "unknown"
        try:
            result = lp.solve(pulp.getSolver(self.name, **self._options(budget)))
        except pulp.PulpError as error:
            if budget.spent:  # Ctrl-C also reaches a solver that runs as a program, and may end it
                return "unknown"
            raise SledgeError(f"The solver {self.name} failed: {error}") from None
        if isinstance(result, int):  # PuLP 3
            optimal = lp.sol_status == pulp.LpSolutionOptimal
            found = lp.sol_status == pulp.LpSolutionIntegerFeasible
            infeasible = result == pulp.LpStatusInfeasible
        else:
            # The gap that is allowed is 0, so reaching it is a proof too.
            optimal = result.status in (pulp.LpSolveStatus.Optimal, pulp.LpSolveStatus.GapLimit)
            found = result.has_solution
            infeasible = result.status is pulp.LpSolveStatus.Infeasible
        if optimal:
            return "optimal"
        if found:
            return "feasible"
        return "infeasible" if infeasible and not budget.spent else "unknown"

    def _options(self, budget: TimeBudget) -> dict[str, object]:
        options = {"msg": False, **self.options}
        if "gapRel" in signature(type(pulp.getSolver(self.name, msg=False))).parameters:
            options["gapRel"] = 0  # those that lack this option, such as GLPK, allow no gap
        if budget.left < math.inf:
            whole_seconds = _short_name(self.name) == "glpk"
            options["timeLimit"] = math.ceil(budget.left) if whole_seconds else budget.left
        if self.name == "HiGHS" and budget.stop:  # it runs in this process, so it must be told

            def poll(_type: object, _message: str, _out: object, reply: Any, _data: object) -> None:
                reply.user_interrupt = budget.spent

            options["callbackTuple"] = poll, None
            options["callbacksToActivate"] = [highspy.cb.HighsCallbackType.kCallbackMipInterrupt]
        return options


def _short_name(name: str) -> str:
    return _ALIASES.get(name) or name.lower().removesuffix("_cmd").removesuffix("_py")
