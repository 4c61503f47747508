"""The client for one node: it observes and changes the node's units through the helper."""

import hashlib
import secrets
import time
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from sledge.errors import ExitedError, HostError
from sledge.hosts import records
from sledge.hosts.facts import Answer, Claimant, PullProgress, Report
from sledge.hosts.helper import runs
from sledge.hosts.report_parser import parse_report
from sledge.hosts.transport.endpoint import Endpoint
from sledge.hosts.transport.session import Session
from sledge.hosts.units import Container, Cpus, Files, ImageSource, Need, Process, Unit

_STEP_SECONDS = 90
"""The timeout of any step, on top of the waits that its unit asks for."""


@dataclass(frozen=True)
class Site:
    """Where one node of one testbed keeps its units. Several may share a machine."""

    testbed: str
    node: str
    endpoint: Endpoint
    workdir: str | None = None

    def __str__(self) -> str:
        return f"{self.node} ({self.endpoint.host})"


@contextmanager
def blamed_on(site: Site) -> Iterator[None]:
    """Put the site's name in front of any HostError that is raised inside."""
    try:
        yield
    except HostError as error:
        raise HostError(f"{site}: {error}") from None


class Host:
    """A client for one site, over one session. The site's lock ends with that session."""

    def __init__(self, site: Site, link: Session, clock: Callable[[], float] = time.time) -> None:
        self.site = site
        self._session = link
        self._clock = clock

    @property
    def is_connected(self) -> bool:
        return self._session.is_open

    def lock(self, holder: str) -> str:
        """Try for the lock, and return who has it now."""
        return str(self._ask("lock", holder=holder))

    def unlock(self) -> None:
        self._ask("unlock")

    def observe(
        self,
        *,
        holder: str | None = None,
        probe: bool = False,
        sample: Cpus | None = None,
        docker: bool = True,
    ) -> Report:
        """Report the node's units.

        With a `holder`, try for the lock first. With `sample`, measure those CPUs and the units.
        Without `docker`, leave containers out, so that a hung engine delays nothing.
        """
        cpus = sample and asdict(sample)
        answer = self._ask("observe", holder=holder, probe=probe, cpus=cpus, docker=docker)
        return parse_report(self.site.node, answer)

    def check(
        self, needs: Sequence[Need], claims: Sequence[str] = ()
    ) -> tuple[dict[str, str], dict[str, Claimant]]:
        """Return the output of each need that is not met, and the owner of each held claim."""
        answers, claimants = self.examine(needs, claims)
        return {name: each.output for name, each in answers.items() if not each.met}, claimants

    def examine(
        self, needs: Sequence[Need], claims: Sequence[str] = ()
    ) -> tuple[dict[str, Answer], dict[str, Claimant]]:
        """Like `check`, but with the answer to every need."""
        seconds = sum(need.command.timeout for need in needs)
        found = self._ask("check", seconds, needs=[*map(asdict, needs)], claims=claims)
        return (
            {n.name: Answer(*said) for n, said in zip(needs, found["answers"], strict=True)},
            {
                claim: Claimant(*(owner.get(key, "?") for key in Claimant._fields))
                for claim, owner in zip(claims, found["claimants"], strict=True)
                if owner is not None
            },
        )

    def start(self, unit: Unit) -> None:
        match unit:
            case Files():
                self.update(unit)
            case Process():
                seconds = sum(command.timeout for command in unit.setup)
                self._ask(
                    "start", seconds, name=unit.name, record=records.encode(unit), now=self._clock()
                )
            case Container():
                from sledge.hosts import docker  # the SDK is slow to import

                labels = {
                    "sledge.testbed": self.site.testbed,
                    "sledge.node": self.site.node,
                    "sledge.slice": unit.shares[0].slice,
                    "sledge.digest": unit.digest,
                    "sledge.unit": records.encode(unit),
                    **self._begin_run(unit),
                }
                results = unit.results and self._ask("container_results", results=unit.results)
                prepared = docker.Prepared(self._image(unit), results, self._network(unit))
                name, may_start = self._container(unit), partial(self._store_live_settings, unit)
                with self._docker(unit) as exchange:
                    docker.start(exchange, name, unit, labels, prepared, may_start)

    def fetch(self, source: ImageSource) -> Generator[PullProgress, None, None]:
        """Get an image, and yield the progress until it is ready. Closing ends the pull."""
        key, progress = secrets.token_hex(8), PullProgress()
        try:
            while not progress.ready:
                progress = PullProgress(**self._ask("image_fetch", key=key, source=asdict(source)))
                yield progress
        except GeneratorExit:
            with suppress(HostError):
                self._ask("image_abandon", key=key)
            raise

    def untag(self, keep: Collection[str]) -> None:
        """Remove the booking tags of images, but for those to `keep`."""
        self._ask("image_untag", keep=sorted(keep))

    def await_ready(self, unit: Unit) -> None:
        if isinstance(unit, Process):
            self._ask("ready", unit.health.timeout, name=unit.name)
        elif isinstance(unit, Container) and not unit.done:
            timeout = unit.timeout or round(30 + 2 / unit.cores)
            keys = ("program", "sign", "settle", "ports", "results", "storage")
            awaited = {key: getattr(unit, key) for key in keys} | {"timeout": timeout}
            awaited["ports"] = unit.ports if unit.shows_ports else {}
            name, container = unit.name, self._container(unit)
            asked = {"name": name, "container": container, "awaited": awaited}
            if failure := self._ask("container_ready", timeout, **asked):
                message, code = f"{self.site}: {failure['problem']}", failure["exit"]
                raise HostError(message) if code is None else ExitedError(message, code)

    def update(self, unit: Unit) -> None:
        """Change a set of files, a container's limits or a process's record, with no restart."""
        if not isinstance(unit, Container):
            operation = "write" if isinstance(unit, Files) else "rewrite"
            self._ask(operation, name=unit.name, record=records.encode(unit), now=self._clock())
        else:
            from sledge.hosts import docker

            with self._docker(unit) as exchange:
                self._store_live_settings(unit)
                docker.update(exchange, self._container(unit), unit)

    def stop(self, unit: Unit) -> None:
        """Stop a unit if it runs, and remove it."""
        if isinstance(unit, Container):
            from sledge.hosts import docker

            name = self._container(unit)

            def keep_run(interrupted: bool) -> None:
                with suppress(HostError):  # it must be removed all the same
                    self._call("run_end", container=name, interrupted=interrupted)

            with self._docker(unit) as exchange:
                on_stop = keep_run if unit.run else None
                docker.remove(exchange, name, self.site.testbed, unit.stop_timeout, on_stop)
        else:
            self._ask("stop", getattr(unit, "grace", 0), name=unit.name)

    def log(self, unit: Unit, lines: int) -> str:
        if isinstance(unit, Container):
            return str(self._ask("container_log", container=self._container(unit), lines=lines))
        return str(self._ask("log", name=unit.name, lines=lines))

    def pause(self, seconds: float) -> None:
        """Wait on the host. On the mock this takes no real time."""
        self._ask("pause", seconds, seconds=seconds)

    def clock_error(self) -> float:
        """By how many seconds, at least, the host's clock is ahead. Negative if it is behind."""
        asked, shown, answered = self._clock(), float(self._ask("time")), self._clock()
        return shown - min(max(shown, asked), answered)

    def enrol(self, roster: str) -> None:
        """Store a copy of the roster on the host."""
        self._ask("enrol", roster=roster)

    def sweep(
        self,
        *,
        caches: Sequence[str] | None = None,
        purge: bool = False,
        keep_roster: bool = False,
        results_in_use: Collection[str] | None = None,
        keep_results: float | None = None,
    ) -> None:
        """Remove leftovers, every cache not in `caches` if given, and with `purge` kept data.

        If `results_in_use` is given, the host notes when each other folder of results was first
        found unused, and removes those that have been unused for `keep_results` seconds.
        """
        if results_in_use is not None:
            in_use = sorted(results_in_use)
            self._ask("results_expire", in_use=in_use, keep=keep_results, now=self._clock())
        self._ask("sweep", caches=caches, purge=purge, keep_roster=keep_roster)

    def _store_live_settings(self, unit: Container) -> bool:
        """Store the settings that can change and that Docker lacks. True if the unit may start."""
        keys = ("end", "slice_ends", "rentals", "results", "storage", "done", "address")
        live, name = {key: getattr(unit, key) for key in keys}, self._container(unit)
        live |= {"retries": unit.retries, "stop_timeout": unit.stop_timeout}
        if unit.isolation and unit.firewall:
            live["isolated_for"], live["ports"] = unit.isolation.tenant, unit.ports
            live["firewall"] = asdict(unit.firewall)
        return bool(
            self._call("container_settings", container=name, settings=live, now=self._clock())
        )

    def _begin_run(self, unit: Container) -> dict[str, str]:
        """The labels that tie a container to its run. They are always set, or its image's show."""
        if unit.done or not (unit.run and unit.results):
            return dict.fromkeys((runs.ID_LABEL, runs.FAILURES_LABEL), "")
        asked = {"owner": unit.results, "key": unit.run, "resume": unit.resume}
        return dict(self._ask("run_begin", **asked, now=self._clock()))

    def _image(self, unit: Container) -> str:
        if not unit.booking_tag:
            return unit.image
        return str(self._ask("image_to_run", image=unit.image, booking_tag=unit.booking_tag))

    def _network(self, unit: Container) -> str:
        """Docker's name for a container's network. A tenant's own is created if need be."""
        if not unit.isolation:
            return {False: "none", True: "bridge", "host": "host"}[unit.network]
        if not unit.firewall:
            raise HostError(f"{self.site}: {unit.name} is not started without its firewall")
        tenant, subnets = unit.isolation.tenant, unit.firewall.subnets
        return str(self._ask("container_network", tenant=tenant, subnets=subnets))

    def _container(self, unit: Container) -> str:
        if adopted := unit.note.get("container"):
            return str(adopted)
        parts = [self.site.testbed, self.site.node, unit.name]
        # Names can hold dashes themselves, so the hash keeps a-b, c apart from a, b-c.
        return "-".join(["sledge", *parts, hashlib.sha256(repr(parts).encode()).hexdigest()[:6]])

    @contextmanager
    def _docker(self, unit: Container) -> Iterator[Callable[[str, str, str], tuple[int, str]]]:
        def exchange(method: str, path: str, body: str) -> tuple[int, str]:
            status, answer = self._call(
                "docker", name=unit.name, method=method, path=path, body=body
            )
            return status, answer

        with blamed_on(self.site):
            yield exchange

    def _ask(self, op: str, extra_seconds: float = 0, /, **args: Any) -> Any:
        with blamed_on(self.site):
            return self._call(op, extra_seconds, **args)

    def _call(self, op: str, extra_seconds: float = 0, /, **args: Any) -> Any:
        site = {"testbed": self.site.testbed, "node": self.site.node, "workdir": self.site.workdir}
        request = {"op": op, "site": site, "args": args}
        reply = self._session.call(request, _STEP_SECONDS + extra_seconds)
        if "error" in reply:
            raise HostError(reply["error"])
        return reply["result"]
