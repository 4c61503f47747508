"""List the runs that the nodes have records of, read their logs, and delete them."""

import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from sledge.control.access.results import NoResultsError, ResultsInUseError
from sledge.control.access.sessions import AccessSessions
from sledge.control.parallel import in_parallel
from sledge.errors import HostError
from sledge.hosts import Site, UnitId
from sledge.hosts.helper.kept_results import belongs
from sledge.testbed import Testbed


@dataclass(frozen=True)
class Run:
    """One submission of a job, or one rented container, on one node."""

    id: str
    slice: str
    tenant: str
    node: str
    state: Literal["running", "done", "crashed", "failed", "stopped"]
    """`failed` if its last try has failed with retries left, `stopped` if it was ended."""
    exit_code: int | None = None
    tries: int | None = None
    started_at: datetime | None = None
    ended_at: datetime | None = None
    results_bytes: int | None = None
    """None if it has no results of its own, as when a later run has resumed with them."""

    def to_dict(self) -> dict[str, Any]:
        fields = vars(self).items()
        return {k: v.astimezone().isoformat() if isinstance(v, datetime) else v for k, v in fields}


class _Found(NamedTuple):
    site: Site
    owner: str
    run: Run


class RunHistory:
    """The runs on the nodes that answer: of one slice, and of one tenant, if those are given."""

    def __init__(
        self, sessions: AccessSessions, testbed: Testbed, name: str | None, tenant: str | None
    ) -> None:
        self._sessions, self._testbed, self._name, self._tenant = sessions, testbed, name, tenant
        observation = sessions.observe(testbed, docker=False)
        listed, failures = in_parallel(
            lambda site: sessions.shared(site).runs(name, tenant), observation.reports
        )
        expected = {name for name, node in testbed.nodes.items() if not node.out_of_service}
        down = {s: error for s, error in observation.failures.items() if s.node in expected}
        self.failures: dict[Site, HostError] = down | failures
        """The nodes in service that could not be asked, and so may have further runs."""
        self._found = [
            _Found(site, record["owner"], self._run(site, record))
            for site, records in listed.items()
            for record in records
        ]

    @property
    def runs(self) -> list[Run]:
        """Oldest first."""
        return sorted((each.run for each in self._found), key=_start)

    def logs(self, id: str | None, lines: int) -> dict[UnitId, str]:
        """The end of one run's log. With no `id`, that of the latest run on each node."""
        latest = {each.site: each for each in (self._chosen(id) if id else self._found)}
        texts, failures = in_parallel(
            lambda site: self._sessions.shared(site).run_log(
                latest[site].owner, latest[site].run.id, lines
            ),
            latest,
        )
        if failures:
            raise HostError("\n".join(map(str, failures.values())))
        return {UnitId(s.node, f"run {latest[s].run.id}"): t for s, t in texts.items() if t or id}

    def delete(self, id: str | None) -> list[str]:
        """Delete one run or all, with their results, and then raise if a node did not answer.

        Returns the nodes that had any. Nothing is deleted while one of those runs goes on.
        """
        chosen: defaultdict[Site, list[_Found]] = defaultdict(list)
        for each in self._chosen(id):
            if each.run.state == "running":
                raise ResultsInUseError(
                    f"{self._name} still runs on {each.run.node}, so nothing was deleted. "
                    "End the slice first"
                )
            chosen[each.site].append(each)

        def delete_on(site: Site) -> None:
            owner, ids = chosen[site][0].owner, [each.run.id for each in chosen[site]]
            self._sessions.shared(site).delete_runs(owner, ids)

        done, failures = in_parallel(delete_on, chosen)
        self.failures |= failures
        nodes = [site.node for site in done]
        self._raise_failures(
            f"Results may remain. They were deleted on {', '.join(nodes) or 'no node'}."
        )
        return nodes

    def _chosen(self, id: str | None) -> list[_Found]:
        """The run with this id, or all. If tenants have shared the name, only the last one's."""
        matching = [each for each in self._found if id in (None, each.run.id)]
        owners = {each.site: each.owner for each in matching}
        if chosen := [each for each in matching if each.owner == owners[each.site]]:
            return chosen
        self._raise_failures(f"No other node has results of {self._name}.")
        raise NoResultsError.of(self._testbed, str(self._name), self._tenant, id)

    def _run(self, site: Site, record: dict[str, Any]) -> Run:
        name, _, tenant = record["owner"].partition("@")
        # A folder has only a hash of a tenant's name if that is not fit for a file.
        known = (
            self._tenant,
            *self._testbed.tenants,
            *(s.tenant for s in self._testbed.slices.values()),
        )
        tenant = next((t for t in known if t and belongs(record["owner"], name, t)), tenant)
        started, ended = (
            record[key] and datetime.fromtimestamp(round(record[key]), UTC)
            for key in ("started_at", "ended_at")
        )
        return Run(
            record["id"],
            name,
            tenant,
            site.node,
            record["state"],
            record["exit_code"],
            record["tries"],
            started,
            ended and max(started, ended),  # Docker's times are taken to the second
            record["bytes"],
        )

    def _raise_failures(self, ending: str) -> None:
        if self.failures:
            raise HostError("\n".join([*map(str, self.failures.values()), ending]))


def _start(run: Run) -> float:
    return run.started_at.timestamp() if run.started_at else -math.inf
