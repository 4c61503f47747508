"""No process outlives its test, as seen from outside a run of pytest."""

import os
import re
import subprocess
import sys

import psutil
import pytest

from tests.rigs.cli import PROJECT
from tests.rigs.leftovers import is_running, markers
from tests.rigs.waiting import eventually

pytestmark = pytest.mark.slow

TESTS = """
import signal, subprocess, threading

import psutil, pytest

from tests.rigs.leftovers import is_running

STUBBORN = "trap '' TERM; sleep 600 & echo $$ $!; wait"
DETACHED = "setsid sleep 600 >/dev/null 2>&1 & echo $!"
started = []


def note(pids):
    assert pids
    with open("pids", "a") as file:
        file.write(pids)
    return [psutil.Process(int(pid)) for pid in pids.split()]


def start(script, **options):
    child = subprocess.Popen(script, shell=True, stdout=subprocess.PIPE, text=True, **options)
    child.all = note(child.stdout.readline())
    return child


def leave(script, **options):
    child = start(script, **options)
    started.extend(child.all)
    return child


@pytest.fixture(scope="module")
def servers():
    return start(STUBBORN, env={}).all + start(DETACHED).all


@pytest.fixture(scope="session")
def launcher():
    return start("echo $$; exec sh", stdin=subprocess.PIPE)


@pytest.fixture(autouse=True)
def only_the_servers_run(servers):
    assert all(map(is_running, servers))
    assert not any(map(is_running, started))


@pytest.fixture
def hanging_teardown():
    yield
    leave(STUBBORN).wait()


def test_passes():
    leave(STUBBORN, env={})
    leave(DETACHED).wait()


def test_a_server_detaches_a_process_later(launcher):
    print(DETACHED, file=launcher.stdin, flush=True)
    note(launcher.stdout.readline())


def test_fails():
    leave(DETACHED).wait()
    assert False


@pytest.mark.timeout(1, func_only=True)
def test_hangs():
    try:
        with leave(STUBBORN) as child:
            child.wait()
    finally:
        threading.Event().wait()


@pytest.mark.timeout(1, func_only=True)
def test_fails_and_hangs_in_teardown(hanging_teardown):
    assert False


def test_sigint_ends_a_child():
    child = leave("echo $$; exec sleep 600")
    child.send_signal(signal.SIGINT)
    assert child.wait(30) == -signal.SIGINT
"""


def test_a_background_run_ends_its_own_processes_and_no_others(tmp_path):
    (tmp_path / "test_it.py").write_text(TESTS)
    plugins = ["--disable-plugin-autoload", "-p", "pytest_timeout", "-p", "tests.rigs.leftovers"]
    command = [sys.executable, "-m", "pytest", *plugins, "-rA", "--tb=line"]
    with subprocess.Popen(
        ["sh", "-c", '"$@" & wait', "sh", *command],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(PROJECT), "COLUMNS": "200"},
        stdout=subprocess.PIPE,
        text=True,
    ) as run:
        eventually(lambda: (tmp_path / "pids").exists() or run.poll() is not None, 120)
        bystander = subprocess.Popen(["sleep", "600"])
        said = run.communicate(timeout=120)[0]

    assert sorted(re.findall(r"^([A-Z]+) test_it.py::(\w+)(?: - (\w+))?", said, re.M)) == [
        ("ERROR", "test_fails_and_hangs_in_teardown", "Failed"),
        ("FAILED", "test_fails", "assert"),
        ("FAILED", "test_fails_and_hangs_in_teardown", "assert"),
        ("FAILED", "test_hangs", "Failed"),
        ("PASSED", "test_a_server_detaches_a_process_later", ""),
        ("PASSED", "test_passes", ""),
        ("PASSED", "test_sigint_ends_a_child", ""),
    ], said
    started = (tmp_path / "pids").read_text().split()
    running = {each.pid for each in psutil.process_iter() if is_running(each)}
    assert not running & {*map(int, started)}
    assert bystander.poll() is None


def test_what_starts_through_sshd_can_be_traced_to_its_test(sshd):
    there = subprocess.check_output(["ssh", "-F", sshd.config, "lab", "env"], text=True, timeout=60)
    assert markers()
    assert {f"{name}={value}" for name, value in markers().items()} <= {*there.splitlines()}
