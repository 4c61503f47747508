"""DC-ESP: each cluster admits for itself, and ADMM adjusts prices until the clusters agree."""

import math
from collections import Counter
from collections.abc import Sequence

from sledge.esp.distributed.coordinator import Coordinator
from sledge.esp.distributed.subproblems import Names
from sledge.esp.distributed.workers import Workers
from sledge.esp.problem import Problem
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget

_MOST_ROUNDS = 20
_BALANCED_ROUNDS = 10  # binary choices cycle under a constant ρ, so after these it only grows
_FIRST_RHO = 0.1
_RHO_UNIT = 0.1  # of a cluster's mean share of a value, so that the values' scale is irrelevant
_IMBALANCE, _RHO_FACTOR = 10, 2  # μ and τ of Boyd et al., equation (3.13)


def solve_by_admm(problem: Problem, pins: Names, budget: TimeBudget, workers: Workers) -> Proposal:
    coordinator = Coordinator(problem, pins, workers, budget)
    admm = _Admm(coordinator)
    best, seen = coordinator.top_up(pins, admm.support), set()
    residuals: list[dict[str, float]] = []
    while len(residuals) < _MOST_ROUNDS and not admm.converged and not coordinator.budget.spent:
        residuals.append(admm.round())
        # ADMM on binaries need not converge, so each round also yields what all can accept.
        if (agreed := admm.unanimous()) not in seen:
            seen.add(agreed)
            best = max(
                best,
                coordinator.top_up(agreed, admm.support),
                key=lambda a: (coordinator.worth(a), len(a)),
            )
        budget.report(f"round {len(residuals)}", coordinator.worth(best))
    details = {"rounds": len(residuals), "converged": admm.converged, "residuals": residuals}
    return Proposal(coordinator.grants(best), details=details)


class _Admm:
    """ADMM's state. Only the clusters that a request asks in vote on it, and share its value."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._parties = Counter(name for asked in coordinator.asked for name in asked)
        self._shares = {name: coordinator.values[name] / n for name, n in self._parties.items()}
        self._unit = _RHO_UNIT * (math.fsum(self._shares.values()) / max(1, len(self._shares)) or 1)
        self._waves = _waves(coordinator.asked)
        self._rho = _FIRST_RHO
        # A cluster's step needs only the sum over m of λ[r,k,m] − λ[r,m,k].
        self._duals = [dict.fromkeys(asked, 0.0) for asked in coordinator.asked]
        self._chosen: list[Names] = [frozenset()] * len(coordinator.asked)
        self._votes: Counter[str] = Counter()
        self._rounds = 0
        self.converged = False

    def round(self) -> dict[str, float]:
        rho, changes = self._rho, 0
        for wave in self._waves:
            answers = self._coordinator.choose({k: self._prices(k) for k in wave})
            for k, chosen in zip(wave, answers, strict=True):
                changes += len(chosen ^ self._chosen[k])
                self._votes.subtract(self._chosen[k])
                self._votes.update(chosen)
                self._chosen[k] = chosen
        for duals, chosen in zip(self._duals, self._chosen, strict=True):
            for name in duals:
                excess = self._parties[name] * (name in chosen) - self._votes[name]
                duals[name] += 2 * rho * self._unit * excess
        disputes = sum(2 * yes * (self._parties[name] - yes) for name, yes in self._votes.items())
        primal, dual = math.sqrt(disputes), rho * math.sqrt(changes)
        self.converged = not disputes and not changes
        self._rounds += 1
        if primal > _IMBALANCE * dual or self._rounds >= _BALANCED_ROUNDS:
            self._rho *= _RHO_FACTOR
        elif dual > _IMBALANCE * primal:
            self._rho /= _RHO_FACTOR
        return {"primal": round(primal, 6), "dual": round(dual, 6), "rho": rho}

    def _prices(self, k: int) -> dict[str, float]:
        """The coefficients of the augmented Lagrangian (11) in cluster k's admissions."""
        prices = {}
        for name, dual in self._duals[k].items():
            others = self._votes[name] - (name in self._chosen[k])
            pull = 2 * others - (self._parties[name] - 1)
            prices[name] = self._shares[name] - dual + self._rho * self._unit * pull
        return prices

    def unanimous(self) -> Names:
        return frozenset(n for n in self._coordinator.values if self._votes[n] == self._parties[n])

    def support(self, name: str) -> float:
        return self._coordinator.values[name] * (1 + self._votes[name]) / (1 + self._parties[name])


def _waves(asked: Sequence[Names]) -> list[list[int]]:
    """An order of updates in which clusters that share no request can go at the same time."""
    waves: list[list[int]] = []
    for k, names in enumerate(asked):
        free = (wave for wave in waves if all(names.isdisjoint(asked[m]) for m in wave))
        if (wave := next(free, None)) is None:
            waves.append(wave := [])
        wave.append(k)
    return waves
