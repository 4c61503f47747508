"""The mock, put together with the fakes of every service."""

import time
from collections.abc import Callable
from pathlib import Path

from sledge.hosts.mock import MockMachines
from sledge.services import SERVICES


class MockLab(MockMachines):
    """Mock hardware for `Controller`, with methods that inject faults."""

    def __init__(
        self, folder: str | Path | None = None, *, clock: Callable[[], float] = time.time
    ) -> None:
        imitations = {n: i for service in SERVICES.values() for n, i in service.imitations.items()}
        super().__init__(imitations, folder, clock)
