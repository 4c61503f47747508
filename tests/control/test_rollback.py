"""Every way out of an apply rolls back, and none shows a secret."""

import fcntl
import os
import pty
import signal
import subprocess
import sys
import termios

import pytest

from sledge import Controller, HostError, load_testbed
from tests.rigs.labs import ARENA, asking, lab, node, tasks
from tests.rigs.waiting import eventually

# The command, on a mock whose eNBs never get ready, and whose steps take time as real ones do.
SLOW_APPLY = """
import pathlib, sys, time
from sledge.cli import main
from sledge.hosts import Host

def await_ready(host, unit):
    if unit.name.startswith("enb"):
        pathlib.Path(sys.argv[-1], "waiting").touch()
        time.sleep(600)

stop = Host.stop
Host.stop = lambda host, unit: (time.sleep(0.7), stop(host, unit))
Host.await_ready = await_ready
main()
"""
BUGGY_APPLY = """
from sledge.cli import main
from sledge.hosts import Host

def await_ready(host, unit):
    raise ValueError(("rtsp://me:hunter" + "2@cam.example/s", "c0ffee" * 5))

Host.await_ready = await_ready
main()
"""


def command(script, mock):
    return [sys.executable, "-c", script, "apply", ARENA, "--dry-run", "--mock-state", mock.folder]


@pytest.mark.slow
def test_a_run_of_signals_does_not_cut_the_rollback_short(mock):
    with subprocess.Popen(command(SLOW_APPLY, mock), stderr=subprocess.PIPE, text=True) as apply:
        eventually((mock.folder / "waiting").exists)
        apply.send_signal(signal.SIGHUP)

        def signal_again():
            for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
                apply.send_signal(number)
            return not tasks(mock)

        eventually(signal_again)
        assert "This run's changes were undone." in apply.stderr.read()


@pytest.mark.slow
def test_closing_the_terminal_rolls_back(mock):
    window, terminal = pty.openpty()
    with subprocess.Popen(
        command(SLOW_APPLY, mock),
        **dict.fromkeys(("stdin", "stdout", "stderr"), terminal),
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    ) as apply:
        os.close(terminal)
        while not (mock.folder / "waiting").exists():
            os.read(window, 4096)
        os.close(window)
        apply.send_signal(signal.SIGHUP)  # as the shell passes it on
        apply.wait(120)
    assert not tasks(mock)


@pytest.mark.slow
def test_a_bug_rolls_back_and_its_traceback_has_no_secret(mock):
    done = subprocess.run(command(BUGGY_APPLY, mock), capture_output=True, text=True, timeout=120)

    assert done.returncode == 1
    assert "ValueError: ('rtsp://me:…@cam.example/s', '…')" in done.stderr
    assert "This run's changes were undone." in done.stderr
    assert not tasks(mock)


@pytest.mark.parametrize("error", [ValueError, SystemExit, KeyboardInterrupt])
def test_a_callback_that_keeps_raising_does_not_stop_the_rollback(mock, tmp_path, error):
    def progress(doing):
        if doing.startswith(("waiting for", "undoing")):
            raise error

    def on_stop(unit, log):
        raise error

    slices = {"ls": asking("lte", 6), "tc": asking("transcode", 1)}
    with Controller(mock, progress=progress, on_stop=on_stop) as control, pytest.raises(error):
        control.apply(lab(tmp_path / "lab.yaml", {"a": node(1, "x310")}, slices))
    assert not tasks(mock)


def test_a_failed_start_shows_the_logs_that_the_rollback_deletes(control, mock, tmp_path):
    mock.fail("ready", unit="enb-*", output="S1 Setup Failure")
    with pytest.raises(HostError, match=r"(?s)The end of the log of epc-.*SP-GW Initialized"):
        control.apply(lab(tmp_path / "lab.yaml", {"a": node(1, "x310")}, {"ls": asking("lte", 6)}))


def test_a_plan_prints_in_one_line(control):
    text = repr(control.plan(load_testbed(ARENA)))
    assert text.startswith("<Plan: 11 of 13 slices admitted, worth 63; ")
    assert len(text) < 80
