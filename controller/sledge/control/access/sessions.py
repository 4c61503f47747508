"""Find what runs on a testbed, and open sessions that carry nothing else."""

from collections.abc import Iterator
from contextlib import contextmanager

from sledge.control.discovery.connections import HostPool
from sledge.control.discovery.observation import Observation, machines
from sledge.hosts import Lab, Site, blamed_on
from sledge.hosts.access import HostAccess
from sledge.testbed import Testbed


class AccessSessions:
    """A controller's way to its hosts for logs, results and commands. Any thread may use it."""

    def __init__(self, lab: Lab, pool: HostPool) -> None:
        self.simulated = lab.simulated
        self._lab = lab
        self._pool = pool
        self._open: set[HostAccess] = set()

    def observe(self, testbed: Testbed, *, docker: bool = True) -> Observation:
        """Ask every host what runs. One that was down before is not waited for again."""
        return self._pool.observe(
            testbed, ask=lambda host: host.observe(docker=docker), optional=machines(testbed)
        )

    def shared(self, site: Site) -> HostAccess:
        """A client on the controller's usual session, for short requests."""
        return HostAccess.beside(self._pool.host(site, patient=False))

    @contextmanager
    def own(self, site: Site) -> Iterator[HostAccess]:
        """A client on a new session. Leaving the block ends it, and any command that it runs."""
        with blamed_on(site):
            host = HostAccess(site, self._lab.connect(site.endpoint))
        self._open.add(host)
        try:
            yield host
        finally:
            self._open.discard(host)
            host.close()

    def close(self) -> None:
        for host in list(self._open):
            host.close()
