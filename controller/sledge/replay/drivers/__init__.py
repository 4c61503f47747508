"""The two ways in which a run reaches a testbed: on its hosts, or through its server."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from sledge.control import CopiedResults
from sledge.control.access.commands import CommandResult, Writable
from sledge.control.mock_lab import MockLab
from sledge.hosts import UnitId
from sledge.replay.script import StepCommand
from sledge.services import Sample

KeepLog = Callable[[UnitId, str], None]
CopyResults = Callable[[Path], Mapping[str, CopiedResults]]


class Round(NamedTuple):
    """One round of samples."""

    samples: Sequence[Sample]
    age: float = 0
    """How many seconds earlier than the call for it the round began."""


class Driver(Protocol):
    """Carries out one scenario's steps, which it knows by their index."""

    @property
    def mock(self) -> MockLab | None:
        """The mock lab, if the run can go by its virtual time."""

    def identity(self) -> Mapping[str, str]:
        """Where the scenario is played, and how it is admitted. A sweep's runs all share this."""

    def check(self) -> None:
        """Raise an InputError if the scenario is not allowed. Changes nothing."""

    def end_leftovers(self, started: datetime) -> None:
        """End the slices that are left of this scenario's run from then, which was killed."""

    def opened(self, keep_log: KeepLog) -> AbstractContextManager[Mapping[str, Any]]:
        """Get ready to play, or refuse. Gives what run.json says about the testbed."""

    def enforce(self, index: int) -> dict[str, Any]:
        """Put a step in force. Returns its `simulated`, `value`, `slices` and `changes`."""

    def poll(self) -> dict[str, Any] | None:
        """What `enforce` would return, if an allocation has changed by itself since."""

    def sample(self, timeout: float | None) -> Round | None:
        """The latest samples, or None if there are no new ones."""

    def exec(
        self,
        index: int,
        command: StepCommand,
        env: Mapping[str, str],
        stdout: Writable,
        stderr: Writable,
        stop: threading.Event,
    ) -> CommandResult:
        """Run one of a step's commands until it ends, times out or is told to stop."""

    def clean_up(self) -> None:
        """End all of the run's slices."""

    def results(self) -> Mapping[str, CopyResults]:
        """For each slice that had results, a function that copies them to a folder."""
