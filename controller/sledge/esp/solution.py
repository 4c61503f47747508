"""A solver's answer, before and after it is verified."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from sledge.esp.elements import Grants

Enforceable = Literal["o-esp", "v-esp", "dc-esp"]  # whose answers may be applied to a testbed
Algorithm = Literal[Enforceable, "coupling-blind"]
SolveStatus = Literal["optimal", "feasible", "overprovisioned"]


@dataclass(frozen=True)
class Proposal:
    """An algorithm's answer, before it is verified."""

    grants: Grants
    bound: float | None = None
    proven: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Solution:
    """The answer to a problem: which requests are admitted, and what each is granted."""

    algorithm: Algorithm
    status: SolveStatus
    value: float
    bound: float | None  # proven to be at least the true optimum
    seconds: float
    grants: Grants
    details: Mapping[str, Any] = field(default_factory=dict)  # what only this algorithm reports

    @property
    def admitted(self) -> tuple[str, ...]:
        return tuple(self.grants)

    @cached_property
    def allocation(self) -> dict[str, dict[str, float]]:
        """How much each admitted request holds on each node, over all of the node's devices."""
        allocation: dict[str, dict[str, float]] = {}
        for name, grants in self.grants.items():
            shares = allocation[name] = {}
            for grant in grants:
                shares[grant.node] = shares.get(grant.node, 0) + grant.amount
        return allocation

    def to_dict(self) -> dict[str, Any]:
        return {
            "algorithm": self.algorithm,
            "status": self.status,
            "value": self.value,
            "bound": self.bound,
            "seconds": round(self.seconds, 6),
            **self.details,
            "admitted": list(self.admitted),
            "allocation": self.allocation,
        }
