"""Find a slice's results on the nodes, and copy them to a folder or an archive."""

import logging
import time
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from sledge.control.access.entries import Entry, Notes, Records, entries
from sledge.control.access.folder_copy import require_folders, write_folder
from sledge.control.access.sessions import AccessSessions
from sledge.control.parallel import in_parallel
from sledge.errors import HostError, InputError, SledgeError, suggest
from sledge.hosts import Site
from sledge.hosts.access import ResultsSize
from sledge.hosts.helper.records import MALFORMED
from sledge.testbed import Testbed

CopyProgress = Callable[[int, int], None]
"""Takes the bytes that have been copied, and about how many there are in all."""

log = logging.getLogger(__name__)


class NoResultsError(InputError):
    """No node has results of a slice, or none that are the tenant's."""

    @classmethod
    def of(cls, testbed: Testbed, name: str, tenant: str | None, run: str | None) -> Self:
        if run:
            return cls(f'no node has anything of a run "{run}" of {name}. `runs` lists them')
        hint = "" if name in testbed.slices or tenant else suggest(name, testbed.slices)
        return cls(f'no node has results of a slice "{name}".{hint}')


class ResultsInUseError(SledgeError):
    """Results cannot be deleted, because their slice's container still runs."""


@dataclass(frozen=True)
class CopiedResults:
    """What was copied from one node."""

    folder: Path
    files: int
    bytes: int
    notes: tuple[str, ...]
    """What was left out or changed, and why."""


class _Source(NamedTuple):
    site: Site
    size: ResultsSize


class Results:
    """The results of a slice's latest run, or of another. Raises NoResultsError if it has none."""

    def __init__(
        self,
        sessions: AccessSessions,
        testbed: Testbed,
        name: str,
        tenant: str | None = None,
        run: str | None = None,
    ) -> None:
        self._sessions = sessions
        self._testbed = testbed
        self._asked = name, tenant, run
        self._copied = 0
        observation = sessions.observe(testbed, docker=False)
        sizes, failures = in_parallel(
            lambda site: sessions.shared(site).results_size(*self._asked), observation.reports
        )
        down = {s: error for s, error in observation.failures.items() if s.node in testbed.nodes}
        self._failures: dict[Site, HostError] = down | failures
        self._sources: dict[str, _Source] = {}
        for site, size in sizes.items():
            if size:  # a node that has moved may have results on its former host too
                taken = site.node in self._sources
                label = f"{site.node}@{len(self._sources)}" if taken else site.node
                self._sources[label] = _Source(site, size)
        if not self._sources:
            self._raise_failures(f"No other node has results of {name}.")
            raise NoResultsError.of(testbed, name, tenant, run)
        for site in down:
            if testbed.nodes[site.node].is_drained(time.time()):  # so it may well be off
                log.warning("%s\n  Any results there are left out.", self._failures.pop(site))

    @property
    def size(self) -> int:
        """About how many bytes there are on the nodes that answer."""
        return sum(source.size.bytes for source in self._sources.values())

    @property
    def unasked(self) -> list[str]:
        """The nodes that did not answer, and so may have further results."""
        return sorted(site.node for site in self._failures)

    def copy(self, out: Path, progress: CopyProgress | None = None) -> Mapping[str, CopiedResults]:
        """Copy from every node that answers, and then raise if any did not."""
        require_folders(out, self._sources)
        copies = {}
        for node, source in self._sources.items():
            notes, before = Notes(), self._copied
            try:
                with closing(self._entries(node, notes, progress)) as found:
                    files = write_folder(found, out, node, notes)
            except HostError as error:
                self._failures[source.site] = error
            else:
                copies[node] = CopiedResults(out / node, files, self._copied - before, notes.lines)
        done = [f"Those of {node} are in {each.folder}." for node, each in copies.items()]
        remarks = [line for each in copies.values() for line in each.notes]
        self._raise_failures("\n".join([" ".join(["Results may be missing.", *done]), *remarks]))
        return copies

    def archive(self) -> Generator[bytes, None, None]:
        from sledge.control.access.archive import tar_stream  # tarfile is slow to import

        notes = Notes()
        for site in self._failures:
            notes.add((site.node,), "could not be asked, so any results there are missing")

        def of_all_nodes() -> Generator[Entry, None, None]:
            for node in self._sources:
                yield Entry("folder", (node,), time.time())
                yield from self._entries(node, notes, None)

        with closing(of_all_nodes()) as found:
            yield from tar_stream(found, notes)

    def _entries(
        self, node: str, notes: Notes, progress: CopyProgress | None
    ) -> Generator[Entry, None, None]:
        site, size = self._sources[node]
        with self._sessions.own(site) as host:
            records = self._counted(host.result_records(*self._asked, size.denied), progress)
            try:
                yield from entries(records, node, notes)
            except MALFORMED:
                raise HostError(f"{site}: its list of the results is malformed") from None

    def _counted(self, records: Records, progress: CopyProgress | None) -> Records:
        for record, data in records:
            self._copied += len(data)
            if progress and data:
                progress(self._copied, max(self.size, self._copied))
            yield record, data

    def _raise_failures(self, ending: str) -> None:
        if self._failures:
            raise HostError("\n".join([*map(str, self._failures.values()), ending]))
