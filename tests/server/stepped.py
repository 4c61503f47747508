"""A control loop that a test drives step by step, on a clock that the test moves."""

import time
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack
from datetime import UTC, datetime

from sledge import Policy
from sledge.control import WatchedFile, served
from sledge.server.api.schemas import ServerStatus
from sledge.server.reconcile.config_reload import ConfigReloader
from sledge.server.reconcile.loop import ControlLoop, Timing
from sledge.server.reconcile.surveys import ServingController
from sledge.server.storage.store import ServerStore
from sledge.server.tenancy.requests import SliceRequests
from sledge.server.tenancy.tokens import TokenOwner
from tests.rigs.cli import write_testbed
from tests.rigs.labs import tasks
from tests.rigs.waiting import eventually
from tests.server.rig import LAB

GRACE, RECHECK = Timing().grace, Timing().recheck
OPERATOR = TokenOwner("", "root", operator=True, created_at=0)


def owner(tenant):
    return TokenOwner("", tenant, operator=False, created_at=0)


class Stepped:
    """The server without its threads and without HTTP. Its timing is the default one."""

    def __init__(self, file, mock):
        self.file, self.mock = file, mock
        self.now = self.began = float(int(time.time()))
        mock.clock = lambda: self.now
        self.policy = Policy()
        self._keys, self.loop = LAB, None
        self._opened = ExitStack()

    def start(self, **keys):
        self.stop()
        self.write(keys)
        controller = self._opened.enter_context(ServingController(self.mock, hold="serve"))
        store = self._opened.enter_context(ServerStore(self.mock.state_dir / "serve/lab"))
        reloader = ConfigReloader(WatchedFile(self.file), store, settle=0)
        self.loop = ControlLoop(controller, reloader, store, self.policy, Timing(), self.mock.clock)
        self.requests = SliceRequests(self.loop)
        self.step()
        return self

    def stop(self):
        """End the server as `kill -9` would: nothing is finished, undone or recorded."""
        self._opened.close()
        if self.loop:
            wait(self.loop.tasks)

    def step(self, seconds=1):
        """Let time pass, sample every machine, and let the loop act. It must not stall."""
        self.now += seconds
        self.loop.sampler.refresh()
        self._act()

    def at(self, seconds):
        """The time so many whole seconds after the test began, as a tenant would send it."""
        return datetime.fromtimestamp(self.began + seconds, UTC).isoformat()

    def step_to(self, seconds):
        assert self.began + seconds >= self.now
        self.step(self.began + seconds - self.now)

    def mend(self):
        """End every fault, and step once all machines answer. A redial runs in the background."""
        self.mock.mend()

        def all_answer():
            self.loop.sampler.refresh()
            return not any(each.error for each in self.loop.sampler.snapshot().readings.values())

        eventually(all_answer)
        self.step()

    def edit(self, **keys):
        self.write(keys)
        self.step()

    def put(self, name, body, tenant="alpha"):
        return self._answer(tenant, self.requests.put(owner(tenant), name, body))[name]

    def put_group(self, name, slices, tenant="alpha"):
        return self._answer(tenant, self.requests.put_group(owner(tenant), name, slices))

    def delete(self, name, tenant="alpha"):
        return self._answer(tenant, self.requests.withdraw(owner(tenant), name))[name]

    def slices(self):
        return self.requests.slices(OPERATOR)

    def state(self, name):
        return self.slices()[name].state

    def story(self, name):
        events = self.requests.events(OPERATOR, None, 1000)
        return [each.event for each in events if each.slice.name == name]

    def status(self):
        return ServerStatus.of(self.loop)

    def programs(self, name):
        """The PID of each program that really serves a slice, by unit."""
        running = {unit.id: task.id for _, unit, task in tasks(self.mock)}
        units = {unit.id: unit for unit in self.loop.view.units}
        units |= {unit.id: unit for _, unit, _ in tasks(self.mock)}
        names = served([*units.values()])
        return {unit: pid for unit, pid in running.items() if name in names[unit]}

    def _answer(self, tenant, submitted):
        self.step(0)
        return self.requests.answer(owner(tenant), submitted)

    def _act(self):
        """Step until every change has ended, except those that the mock delays."""

        def is_due():
            tasks = self.loop.tasks
            return any(task.done() for task in tasks) or len(tasks) <= self.mock.delayed

        while not (error := self.loop.step()):
            while not is_due():
                wait(self.loop.tasks, 0.01, FIRST_COMPLETED)
            if not any(task.done() for task in self.loop.tasks):
                return
        raise error

    def write(self, keys):
        self._keys = self._keys | keys
        write_testbed(self.file.with_suffix(".new"), **self._keys).replace(self.file)
