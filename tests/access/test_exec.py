"""Commands on a real node."""

import random
import signal
import subprocess

import psutil
import pytest

from sledge import InputError
from tests.rigs.cli import COMMAND, sledge
from tests.rigs.labs import ARENA
from tests.rigs.waiting import eventually

STUBBORN = ["sh", "-c", "trap '' TERM; setsid sleep 600 & echo $$ $!; sleep 600"]
"""Prints its own PID, and that of a child which has left its session."""


def are_gone(pids):
    def is_gone(pid):
        try:
            return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert pids
    return all(map(is_gone, pids))


def test_words_input_output_and_the_exit_code_pass_through_ssh(write, sshd):
    words = ["a b", "$(id)", "'", "", "--json", "é\n"]
    script = 'cat; printf "<%s>" "$@" >&2; exit 7'
    data = random.Random(1).randbytes(3_000_000)
    argv = [*COMMAND, "exec", write(sshd).path, "edge1", "--", "sh", "-c", script, "sh", *words]

    done = subprocess.run(argv, input=data, capture_output=True)
    assert done.stderr.decode() == "".join(f"<{word}>" for word in words)
    assert (done.returncode, done.stdout) == (7, data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "code"), [(["no-such-program"], 127), (["sh", "-c", "kill -9 $$"], 137)]
)
def test_exit_codes_are_a_shells(real, write, command, code):
    assert real.exec(write(), "edge1", command, stdin=bytes(1_000_000)).exit_code == code


@pytest.mark.slow
def test_a_timeout_ends_all_that_the_command_started(real, write):
    for timeout in (0.5, 4, 30):
        if (result := real.exec(write(), "edge1", STUBBORN, timeout=timeout)).stdout:
            break
    assert (result.exit_code, result.ended) == (124, True)
    assert are_gone(result.stdout.split())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_command_ends_with_the_controller(write, sshd, number):
    script = "sleep 600 & echo $$ $!; wait"
    argv = [*COMMAND, "exec", write(sshd).path, "edge1", "--", "sh", "-c", script]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        pids = child.stdout.readline().split()
        assert not are_gone(pids)
        child.send_signal(number)
        assert child.wait() == (130 if number == signal.SIGINT else -number)
    eventually(lambda: are_gone(pids))


def test_the_mock_runs_nothing_and_says_so(tmp_path):
    said = sledge("exec", ARENA, "enb4", "--dry-run", "--", "touch", tmp_path / "ran").err
    assert "the mock runs no command" in said
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("target", "command", "words"),
    [
        ("edge2", ["true"], 'Did you mean "edge1"'),
        ("edge1", "true", "a list of words"),
        ("edge1", [], "a list of words"),
        ("edge1", ["a\0"], "NUL"),
    ],
)
def test_bad_input_is_named(control, write, target, command, words):
    with pytest.raises(InputError, match=words):
        control.exec(write(), target, command)
