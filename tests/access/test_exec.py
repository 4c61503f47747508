"""Commands on a real node."""

import random
import signal
import subprocess
from contextlib import closing

import psutil
import pytest

from sledge import InputError
from sledge.control import sites
from sledge.hosts import RealLab
from sledge.hosts.access import HostAccess
from tests.rigs.cli import COMMAND, sledge
from tests.rigs.labs import ARENA
from tests.rigs.sshd import Sshd, unavailable
from tests.rigs.waiting import eventually
from tests.wifi.labs import link
from tests.wifi.test_wifi_over_ssh import bench  # noqa: F401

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


@pytest.mark.slow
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


def test_on_a_wifi_client_it_runs_behind_the_radio_while_there_is_a_link(bench):  # noqa: F811
    control, testbed = bench.control, bench.testbed({"a": link()})

    def routes():
        return control.exec(testbed, "viewer1", ["ip", "route"]).stdout.decode()

    assert routes() == ""
    control.apply(testbed)
    namespace = f"sledge-{testbed.name}-viewer1"
    assert routes() == subprocess.check_output(["ip", "-n", namespace, "route"], text=True) != ""
    assert control.exec(testbed, "viewer1", ["no-such-program"]).exit_code == 127
    assert control.exec(testbed, "viewer1", ["/etc/passwd"]).exit_code == 126
    assert control.exec(testbed, "viewer1", ["echo", "$HOME *"]).stdout == b"$HOME *\n"


@pytest.mark.slow
@pytest.mark.skipif(bool(unavailable(root=True)), reason=str(unavailable(root=True)))
def test_a_command_that_runs_through_sudo_gets_its_variables_and_is_ended(write, tmp_path):
    with Sshd(tmp_path / "sshd", login="sudo") as sshd, closing(RealLab()) as lab:
        site = sites(write(sshd))["edge1"]
        with closing(HostAccess(site, lab.connect(site.endpoint))) as host:
            script = 'sleep 600 & echo "$(id -u)" "$WORDS" $$ $!; wait'
            host.start_command(["sh", "-c", script], {"WORDS": "$a;b"}, root=True, inside=None)
            [(_, line)], _ = host.read_output()
    user, words, *pids = line.split()
    assert (user, words) == (b"0", b"$a;b")
    assert are_gone(pids)
