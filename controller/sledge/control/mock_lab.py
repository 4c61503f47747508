"""Mock hardware that runs the imitations of every service."""

import time
from collections.abc import Callable
from pathlib import Path

from sledge.hosts.mock import MockMachines
from sledge.services import SERVICES


class MockLab(MockMachines):
    def __init__(
        self, folder: str | Path | None = None, *, clock: Callable[[], float] = time.time
    ) -> None:
        imitations = {n: i for service in SERVICES.values() for n, i in service.imitations.items()}
        super().__init__(imitations, folder, clock)
