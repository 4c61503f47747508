"""Get images onto nodes in the background: for starts, and ahead of time for bookings."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from sledge.errors import HostError
from sledge.hosts import Host, Site, in_background
from sledge.hosts.facts import PullProgress
from sledge.hosts.helper.images import split
from sledge.hosts.units import ImageSource
from sledge.server.reconcile.decision import Outcome
from sledge.server.storage.models import ImageStatus, SliceRequest
from sledge.services import SERVICES
from sledge.testbed import Testbed

_LOOKUP_SECONDS = 10
"""How long slices that must make room wait to hear that a registry has the image."""
_RETRY_SECONDS = 30
_RECHECK_SECONDS = 600
"""After this, a node is asked again for a booking's image, which someone may have removed."""

log = logging.getLogger(__name__)


class Pull:
    """One attempt of one node to get an image. `run` is for a thread of its own."""

    def __init__(self, site: Site, source: ImageSource, slices: Collection[str]) -> None:
        self.site, self.source, self.slices = site, source, slices
        self.progress = PullProgress(found=False)
        self.error: str | None = None
        """Why it failed, without the name of the node's host."""
        self._began = time.monotonic()
        self._unwanted = threading.Event()

    @property
    def age(self) -> float:
        return time.monotonic() - self._began

    @property
    def is_in_doubt(self) -> bool:
        """Whether the image may well not exist, so that no slice should yet make room for it."""
        return bool(self.error) or (not self.progress.found and self.age < _LOOKUP_SECONDS)

    @property
    def has_ended(self) -> bool:
        return self.progress.ready or bool(self.error)

    def run(self, host: Host | None) -> None:
        try:
            if host is None:
                raise HostError(f"{self.site}: the connection was lost")
            with closing(host.fetch(self.source)) as reports:
                for self.progress in reports:
                    if self._unwanted.is_set():
                        return
        except HostError as error:
            cause = str(error).removeprefix(f"{self.site}: ")
            self.error = cause if host and host.is_connected else "the node does not answer"
            raise

    def abandon(self) -> None:
        self._unwanted.set()

    def status(self) -> ImageStatus:
        progress = self.progress
        if self.error:
            return ImageStatus(state="failed", summary=self.error)
        if progress.ready:
            return ImageStatus(state="ready", summary="it has the image", digest=progress.digest)
        return ImageStatus(
            state="pulling",
            summary=f"pulling {self.source.image}: {progress}",
            bytes=progress.bytes,
            total_bytes=progress.total_bytes,
        )


class BookedImage(NamedTuple):
    """The image that a booking needs on one of its nodes."""

    start: datetime
    slice: str
    tenant: str
    site: Site
    source: ImageSource


def booked_images(
    asked: Testbed, requests: Mapping[str, SliceRequest], outcome: Outcome
) -> tuple[list[BookedImage], set[str]]:
    """The images that bookings need on their promised nodes, and the tags of all bookings."""
    bookings = {name: each for name, each in asked.slices.items() if each.start}
    rentals = {name: {"id": requests[name].id} for name in bookings.keys() & requests.keys()}
    testbed, sites = replace(asked, rentals=rentals), outcome.observation.current
    promised, wanted, tags = outcome.plan.decision.calendar.promised, [], set()
    for name, each in bookings.items():
        nodes = [grant.node for grant in promised[name].grants] if name in promised else []
        for node in nodes or list(asked.nodes)[:1]:  # the tag is the same on every node
            if source := SERVICES[each.service].image_source(testbed, name, node):
                tags.add(source.booking_tag or "")
                if each.start and nodes and node in sites:
                    wanted.append(BookedImage(each.start, name, each.tenant, sites[node], source))
    return wanted, tags


class BookedImages:
    """Has nodes tag the images of their bookings, and drop the tags of those that have ended.

    Each tenant has one pull at a time on a node, earliest booking first. Only the loop may call it.
    """

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._wanted: list[BookedImage] = []
        self._hosts: Mapping[Site, Host] = {}
        self._pulls: dict[BookedImage, Pull] = {}
        self._tagged: dict[Site, set[str]] = {}
        self._digests: dict[str, str] = {}
        """By tag: the version that the first node got."""

    def pulls(self) -> list[Pull]:
        return [*self._pulls.values()]

    def fixed(self, source: ImageSource) -> ImageSource:
        """A source that names a booking's own version, so that all of its nodes get the same."""
        digest = self._digests.get(source.booking_tag or "")
        if not digest or source.pull == "never":
            return source
        return replace(source, image=f"{split(source.image)[0]}@{digest}")

    def pursue(
        self, wanted: Collection[BookedImage], tags: Collection[str], hosts: Mapping[Site, Host]
    ) -> None:
        """`tags` are those of all bookings, including any that has no place at the moment."""
        self._wanted, self._hosts = sorted(wanted, key=lambda each: each.start), hosts
        for key in self._pulls.keys() - set(wanted):
            self._pulls.pop(key).abandon()
        self._digests = {tag: digest for tag, digest in self._digests.items() if tag in tags}
        for site, tagged in self._tagged.items():
            if site in hosts and not tagged.issubset(tags):
                tagged.intersection_update(tags)
                in_background(lambda host: _untag(host, tags), hosts[site])

    def launch(self) -> None:
        for key, pull in self._pulls.items():
            if key.source.booking_tag and pull.progress.digest:
                self._digests.setdefault(key.source.booking_tag, pull.progress.digest)
        for key in self._due():
            pull = self._pulls[key] = Pull(key.site, self.fixed(key.source), [key.slice])
            self._tagged.setdefault(key.site, set()).add(key.source.booking_tag or "")
            task = in_background(pull.run, self._hosts.get(key.site))
            task.add_done_callback(lambda _, pull=pull: self._note_end(pull))  # type: ignore[misc]

    def _due(self) -> Iterator[BookedImage]:
        running = [key for key, pull in self._pulls.items() if not pull.has_ended]
        queues, tags = (
            {(k.site, k.tenant) for k in running},
            {k.source.booking_tag for k in running},
        )
        for key in self._wanted:
            last, tag = self._pulls.get(key), key.source.booking_tag
            if last and last.age < (_RETRY_SECONDS if last.error else _RECHECK_SECONDS):
                continue
            # A booking's other nodes wait for the digest that its first one gets.
            if (key.site, key.tenant) not in queues and (tag not in tags or tag in self._digests):
                queues.add((key.site, key.tenant))
                tags.add(tag)
                yield key

    def _note_end(self, pull: Pull) -> None:
        if pull.error:
            log.warning("%s is booked on %s: %s", *pull.slices, pull.site, pull.error)
        self._wake()


def _untag(host: Host, keep: Collection[str]) -> None:
    with suppress(HostError):  # the next booking to end there removes them too
        host.untag(keep)
