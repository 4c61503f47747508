"""A pytest plugin that kills whatever a test leaves running, and holds it to its timeout.

A process belongs to the test that started it, or to the module's or session's fixture whose set-up
did. It is killed once its owner has been torn down, or as soon as the owner times out.

Children of pytest are known by their parent. A process that detaches itself, as a unit does, is
known by a variable that it inherits, whose value no other owner or test run has. Containers are
the engine's children, so the `image` fixture removes those.
"""

import os
import secrets
import signal
from contextlib import contextmanager, suppress

import psutil
import pytest

from tests.rigs.waiting import eventually

_PREFIX = "STARTED_BY_PYTEST_"
_VARIABLE = f"{_PREFIX}{os.getpid()}"  # so that a run inside a test keeps the outer run's too
_SHARED = ("multiprocessing.resource_tracker", "multiprocessing.forkserver")
"""Python starts these once, on first use. They end when it does."""
_UNWINDING_SECONDS = 20
"""After a timeout, what each further wait is allowed, such as one in a `finally` block."""
_TIMEOUT = pytest.StashKey()

_owners = []
"""Those that have not been torn down."""


def markers():
    """The variables to pass on through anything that clears the environment, such as sshd."""
    return {name: value for name, value in os.environ.items() if name.startswith(_PREFIX)}


class Owner:
    """A test or a fixture, and the processes that it starts."""

    def __init__(self, request):
        self._marker = secrets.token_hex(8)
        self._earlier = set(psutil.pids())
        self._from_others = set()
        """What started while another owner was active."""
        self.is_active = False
        _owners.append(self)
        request.addfinalizer(lambda: _owners.remove(self))
        request.addfinalizer(self.kill)

    @contextmanager
    def active(self):
        """What starts within the block is this owner's."""
        self.is_active = True
        try:
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv(_VARIABLE, self._marker)
                yield
        finally:
            self.is_active = False
            started = set(psutil.pids()) - self._earlier
            for other in _owners:
                if other is not self:
                    other._from_others |= started

    def kill(self):
        found = set()
        while new := self._running() - found:
            found |= new
            _send(new, signal.SIGSTOP)  # so that none can fork, or orphan a child, unseen
        killed = _send(found, signal.SIGKILL)
        eventually(lambda: not any(map(is_running, killed)))

    def _running(self):
        found = set()
        for pid in set(psutil.pids()) - self._earlier:
            with suppress(psutil.Error):
                process = psutil.Process(pid)
                if process not in found and is_running(process) and self._owns(process):
                    found |= {process, *process.children(recursive=True)}
        return found

    def _owns(self, process):
        if any(name in word for word in process.cmdline() for name in _SHARED):
            return False
        if process.ppid() == os.getpid() and process.pid not in self._from_others:
            return True
        return process.environ().get(_VARIABLE) == self._marker


def is_running(process):
    """Whether a psutil process has not ended. One that only awaits its parent's `wait` has."""
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _send(processes, number):
    """Returns those that it reached. Without root, what runs under sudo is out of reach."""
    reached = []
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)
            reached.append(process)
    return reached


def pytest_configure():
    # A script's background job ignores SIGINT, and so would every command that a test starts.
    # A signal that is handled here has its default action again in a child.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _own_processes(request):
    with Owner(request).active():
        yield


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef, request):
    if fixturedef.scope == "function":
        return (yield)
    with Owner(request).active():
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_timeout_set_timer(item, settings):
    """pytest-timeout only raises, once, after which `with Popen(...)` would wait for ever."""
    item.stash[_TIMEOUT] = settings
    earlier, result = signal.getsignal(signal.SIGALRM), (yield)
    fail = signal.getsignal(signal.SIGALRM)

    def time_out(number, frame):
        __tracebackhide__ = True
        try:
            fail(number, frame)  # which returns under a debugger
        except pytest.fail.Exception:
            for owner in _owners:
                if owner.is_active:
                    owner.kill()
            signal.setitimer(signal.ITIMER_REAL, min(settings.timeout, _UNWINDING_SECONDS))
            raise

    if fail is not earlier:
        signal.signal(signal.SIGALRM, time_out)
    return result


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_makereport(item, call):
    if call.excinfo:  # an alarm while pytest writes the report would end the whole run
        item.config.hook.pytest_timeout_cancel_timer(item=item)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item):
    """Time the teardown afresh, since a failure stops the test's timer."""
    hooks = item.config.hook
    hooks.pytest_timeout_cancel_timer(item=item)
    if settings := item.stash.get(_TIMEOUT, None):
        hooks.pytest_timeout_set_timer(item=item, settings=settings)
    try:
        return (yield)
    finally:
        hooks.pytest_timeout_cancel_timer(item=item)
