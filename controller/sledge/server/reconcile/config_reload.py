"""Reload the testbed file when it is edited."""

import logging

from sledge.control import WatchedFile
from sledge.server.storage.store import ServerStore
from sledge.server.tenancy.limits import TenantLimits
from sledge.server.tenancy.warnings import tenant_warnings

log = logging.getLogger(__name__)


class ConfigReloader:
    """Holds the version of the file that is `in_force`, and the `latest` edit, to be tried."""

    def __init__(self, file: WatchedFile, store: ServerStore, settle: float) -> None:
        self._file = file
        self._store = store
        self._settle = settle
        self._read = self._file.testbed()
        self._read_at: float | None = None
        self._refusal: str | None = None
        self.in_force = self.latest = TenantLimits(self._read, store.tenants)
        self._warned: set[str] = set()
        self._adopt(self.latest)

    @property
    def error(self) -> str | None:
        """Why the file as it is saved is not in force."""
        return str(self._file.error) if self._file.error else self._refusal

    def poll(self, now: float) -> bool:
        """Tell whether `latest` is a new edit.

        A half-written file can be valid, so an edit counts only after `settle` seconds unchanged.
        """
        if (testbed := self._file.testbed()) is not self._read:
            self._read, self._read_at = testbed, now
        if self._read_at is None or now - self._read_at < self._settle or self._file.error:
            return False
        self._read_at = None
        if testbed.name != (name := self.in_force.testbed.name):
            self.refuse(f'name: cannot change from "{name}" while it is served')
            return False
        self.latest, self._refusal = TenantLimits(testbed, self._store.tenants), None
        return True

    def accept(self) -> None:
        if self.in_force is not self.latest:
            self._adopt(self.latest)

    def _adopt(self, limits: TenantLimits) -> None:
        self._store.remember(limits.listed)
        self.in_force, self._refusal = limits, None
        warnings = [
            w for name in [*limits.listed, "*"] for w in tenant_warnings(limits.testbed, name)
        ]
        for warning in warnings:
            if warning not in self._warned:
                log.warning("%s", warning)
        self._warned = set(warnings)

    def postpone(self, why: str) -> None:
        """Keep the edit, to be tried again at the next decision."""
        self._refusal = f"{self._read.path}: the edit waits to be tried again: {why}"

    def refuse(self, why: str) -> None:
        self.latest, self._refusal = self.in_force, f"{self._read.path}: {why}"
        log.warning("%s\nThe last good version stays in force.", self._refusal)
