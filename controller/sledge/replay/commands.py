"""Run a scenario's commands beside its events, and record their output and measurements."""

import math
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import closing
from functools import partial
from typing import Any

from sledge.errors import SledgeError
from sledge.hosts import in_background
from sledge.replay.drivers import Driver
from sledge.replay.recording.recorder import Recorder
from sledge.replay.recording.run_folder import CommandRecord
from sledge.replay.script import ScriptStep, StepCommand

_LEAST_SECONDS = 5
"""The least time that a command gets, even if it starts at the very end of the run."""
_LONGEST_LINE = 1 << 20
_MEASUREMENT = re.compile(
    r"([A-Za-z][\w.]{0,62})=([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)", re.A
)


class Commands:
    """The commands of one run. Each has a thread, so that none holds up an event."""

    def __init__(self, driver: Driver, recorder: Recorder) -> None:
        self._driver = driver
        self._recorder = recorder
        self._stop = threading.Event()
        self._running: list[Future[None]] = []
        self._last_start = -math.inf

    def start(
        self, index: int, step: ScriptStep, slices: Mapping[str, Any], now: Callable[[], float]
    ) -> None:
        """Start a step's commands. `slices` is the decision in force, as in a plan's JSON."""
        env = {
            f"SLEDGE_ADDRESS_{re.sub(r'[.-]', '_', name)}": held["address"]
            for name, held in slices.items()
            if held.get("address")
        }
        run = partial(self._run, index, step.at, env, now)
        for command in step.commands:
            self._last_start = now()
            if self._driver.mock:  # at once, while the virtual clock stands still
                run(command)
            else:
                self._running.append(in_background(run, command))

    def await_latest(self, now: float) -> None:
        """At the end of the run, give the commands that have just started a moment."""
        wait(self._running, max(0, self._last_start + _LEAST_SECONDS - now))

    def stop(self) -> None:
        """End the running commands. Raises if the output of any could not be recorded."""
        self._stop.set()
        wait(self._running)
        for each in self._running:
            each.result()

    def _run(
        self,
        index: int,
        at: float,
        env: Mapping[str, str],
        now: Callable[[], float],
        command: StepCommand,
    ) -> None:
        record = CommandRecord(
            name=command.name,
            target=command.target,
            command=command.words,
            at=at,
            started=round(now(), 3),
        )
        self._recorder.set_command(record)

        def log(text: str) -> None:
            self._recorder.add_output(command.name, text)

        def log_and_measure(text: str) -> None:
            self._recorder.add_measurements(now(), command.name, measurements(text))
            log(text)

        log("")
        try:
            with closing(_Lines(log_and_measure)) as stdout, closing(_Lines(log)) as stderr:
                result = self._driver.exec(index, command, env, stdout, stderr, self._stop)
        except SledgeError as error:
            log(f"{error}\n")
            ending: dict[str, object] = {"outcome": "failed", "error": str(error)}
        else:
            ending = {"outcome": "exited", "exit_code": result.exit_code}
            if result.simulated:
                log("Simulated: the mock runs no command, so this one was not run.\n")
                ending = {"outcome": "simulated"}
            elif result.ended:
                ending = {"outcome": "stopped" if self._stop.is_set() else "timed out"}
        self._recorder.set_command(record.model_copy(update={"ended": round(now(), 3), **ending}))


def measurements(text: str) -> Iterator[tuple[str, float]]:
    """The names and values of each line that consists of nothing but `name=number` pairs."""
    for line in text.splitlines():
        pairs = [_MEASUREMENT.fullmatch(word) for word in line.split()]
        values = [(pair[1], float(pair[2])) for pair in pairs if pair]
        if len(values) == len(pairs):
            yield from ((name, value) for name, value in values if abs(value) < 1e100)


class _Lines:
    """A binary file that passes on whole lines, so that no secret or number is cut in two."""

    def __init__(self, take: Callable[[str], None]) -> None:
        self._take = take
        self._pending = b""

    def write(self, data: bytes) -> None:
        lines, newline, self._pending = (self._pending + data).rpartition(b"\n")
        if newline:
            self._take((lines + newline).decode(errors="surrogateescape"))
        if len(self._pending) > _LONGEST_LINE:
            self.close()

    def flush(self) -> None:
        pass

    def close(self) -> None:
        rest, self._pending = self._pending, b""
        if rest:
            self._take(rest.decode(errors="surrogateescape"))
