"""The operating-system interface that the helper uses. `Linux` is real, and the mock has a fake."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, Dict, NamedTuple, Protocol

Json = Dict[str, Any]

RUN_FILE = ".run.json"
"""In a unit's folder: the PIDs of its program and its supervisor."""
DEFAULT_PYTHON = "SLEDGE_DEFAULT_PYTHON"
"""A variable that, unless empty, names the interpreter to run where a command says `python3`.

For `host: local` it is the controller's own. That path stays out of the units' records, or a
controller that is installed elsewhere would see changed commands and restart the units.
"""


class RefusedError(Exception):
    """A step failed, for the reason given."""


class ProcessState(NamedTuple):
    """The state of the program that was started in a folder."""

    id: str
    """Identifies one start of the program."""
    alive: bool
    exit: int | None = None
    uptime: float = 0
    unsupervised: bool = False
    """It has outlived its supervisor, so its claims have lapsed and its log has no bound."""
    suspended: bool = False
    rebooted: bool = False
    """It was started before the machine's last boot."""


class System(Protocol):
    """One machine, as one login sees it."""

    identity: str
    """Identifies the machine, for every login and across reboots."""
    instance: str
    """Identifies the running system until it reboots. It differs between cloned machines."""
    login: str
    address: str

    def folder(self, site: Json, name: str) -> Path:
        """The path of one of the testbed's node folders."""

    def folder_names(self, site: Json) -> list[str]:
        """The names of the testbed's node folders. With a shared home, some are other machines'."""

    def logins(self, site: Json) -> list[str]:
        """The logins that run processes of this node on this machine."""

    def hold(self, name: str, holder: str) -> str:
        """Take a machine-wide lock until `release` or this helper's end. Returns who has it."""

    def release(self, name: str) -> None: ...

    def claimant(self, claim: str) -> Json | None:
        """The owner that was given to `spawn`, for the live process that has this claim."""

    def examine(self, need: Json) -> tuple[bool, str]:
        """Whether the machine meets the requirement, and what the check said."""

    def confine(self, cpus: Json) -> None:
        """Restrict the programs that the current request starts to these CPUs."""

    def run(self, command: Json, folder: Path) -> tuple[int, str]:
        """Run a command to its end, and return its exit code and output."""

    def probe(self, command: Json, folder: Path) -> bool: ...

    def spawn(self, process: Json, folder: Path, owner: Json) -> None: ...

    def state(self, folder: Path) -> ProcessState: ...

    def end(self, folder: Path, grace: float) -> None: ...

    def flush(self, file: Path) -> None:
        """Wait until a file that was just written would survive a power cut."""

    def remove(self, folder: Path) -> None: ...

    def usage(self, folder: Path) -> Json: ...

    def tails(self, folder: Path, globs: list[str]) -> Json: ...

    def docker(self, method: str, path: str, body: str, patient: bool) -> tuple[int, bytes]:
        """Send Docker a request. Raises TimeoutError if it hangs, and OSError if it is down."""

    def pull(self, image: str) -> Generator[Json, None, None]:
        """Docker's events as it pulls an image, and an empty one while it is silent."""

    def written(self, places: Json) -> dict[str, int]:
        """`written.measure`, as root."""

    def has_interface(self, name: str) -> bool: ...

    def routes(self) -> list[str]:
        """The IPv4 networks that the machine has routes to, apart from its default route."""

    def container_usage(self, pid: int) -> Json | None: ...

    def thread_states(self, pid: int) -> str:
        """A letter for each thread of a process, as in `ps`. Empty if it cannot be seen."""

    def listening(self, pid: int | None) -> list[str] | None:
        """The ports, as "80/tcp", that are in use on the machine, or open in a container.

        None if the container, which `pid` is in, cannot be seen.
        """

    def load(self, cpus: Json, folder: Path) -> Json: ...

    def now(self) -> float:
        """Unix time."""

    def booted_at(self) -> float: ...

    def since_boot(self) -> float:
        """Seconds since the boot. Setting the clock does not affect them."""

    def start_timer(self, name: str, home: Path) -> None:
        """Start the process that keeps the deadlines of the node in `home`."""

    def timer_answers(self, name: str) -> bool: ...

    def kill_container(self, container: str) -> None:
        """Kill a container's processes without Docker, if this login may."""

    def sleep(self, seconds: float) -> None: ...

    def attempts(self, seconds: float) -> Iterator[None]:
        """Yield at short intervals until the time is up."""
