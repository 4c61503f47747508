"""The mock, put together with the fakes of every service."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from sledge.esp import Curve
from sledge.hosts.mock import MockMachines
from sledge.services import SERVICES
from sledge.testbed import Testbed


class MockLab(MockMachines):
    """Mock hardware for `Controller`, with methods that inject faults."""

    def __init__(
        self, folder: str | Path | None = None, *, clock: Callable[[], float] = time.time
    ) -> None:
        imitations = {n: i for service in SERVICES.values() for n, i in service.imitations.items()}
        super().__init__(imitations, folder, clock)

    def follow_curves(self, testbed: Testbed) -> None:
        """Have each service with a `cores_curve` burn that, and its idle cost, from now on."""
        costs = {}
        for name, node in testbed.nodes.items():
            for service, stated in node.collateral.items():
                if stated.cores_curve and (offer := SERVICES[service].offer(testbed, name)):
                    idle = offer.idle_cores if stated.idle_cores is None else stated.idle_cores
                    curve = Curve(service, "compute", tuple(stated.cores_curve.items()))
                    costs[name, service] = partial(_cores, idle, curve)
        self._costs[testbed.name] = costs


def _cores(idle: float, curve: Curve, radios: int, total: float) -> float:
    return radios * idle + curve.at(total)
