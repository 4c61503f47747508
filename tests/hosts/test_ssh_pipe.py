"""The pipe to a command, and what happens when the host is not there or goes away."""

import os
import shutil
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest

from sledge import HostError
from tests.rigs.ssh_client import Client, lab, needs_sshd, read_all
from tests.rigs.sshd import unavailable
from tests.rigs.waiting import timeouts

AWKWARD = [
    "a b",
    "it's",
    "''",
    '"q"',
    "é ü",
    "$HOME",
    "`id`",
    "*",
    "~",
    "=ls",
    "a\\b",
    "",
    "{a,b};",
]

pytestmark = [pytest.mark.slow, needs_sshd]


@pytest.fixture
def client(tmp_path: Path) -> Iterator[Client]:
    with lab(tmp_path) as client:
        yield client


@pytest.mark.parametrize("name", ["sh", "bash", "zsh", "tcsh"])
def test_arguments_arrive_intact_under_any_login_shell(tmp_path: Path, name: str) -> None:
    if reason := unavailable(root=True):
        pytest.skip(reason)
    if not (shell := shutil.which(name)):
        pytest.skip(f"{name} is not installed")
    with lab(tmp_path, login="plain", shell=shell) as client:
        assert client.output(["printenv", "SHELL"]).strip() == shell
        assert client.output(["printf", "%s\\n", *AWKWARD]).splitlines() == AWKWARD


def test_a_greeting_comes_ahead_of_the_output(tmp_path: Path) -> None:
    (tmp_path / "banner").write_text("Authorised use only\n")
    greeting = 'echo Welcome; eval "$SSH_ORIGINAL_COMMAND"'
    with lab(tmp_path, {"Banner": tmp_path / "banner", "ForceCommand": greeting}) as client:
        assert client.output(["echo", "in"]) == "Welcome\nin\n"


@pytest.mark.parametrize("jump", [None, "lab-gateway"])
def test_megabytes_flow_on_every_stream(client: Client, jump: str | None) -> None:
    data = os.urandom(6_000_000)
    script = f"head -c 6000000 /dev/zero >&2; echo last words >&2; head -c {len(data)}"
    with (
        closing(client.open(["sh", "-c", script], jump=jump)) as pipe,
        ThreadPoolExecutor() as pool,
    ):
        echoed = pool.submit(read_all, pipe)
        pipe.write(data)
        assert echoed.result(60) == data
        assert pipe.stderr().endswith("last words")
        assert len(pipe.stderr()) < 10_000


def test_a_missing_program_leaves_the_shells_error(client: Client) -> None:
    with closing(client.open(["no-such-python"])) as pipe:
        assert read_all(pipe) == b""
        assert "no-such-python" in pipe.stderr()


def test_one_session_is_enough(tmp_path: Path) -> None:
    with lab(tmp_path, {"MaxSessions": 1}) as client:
        assert client.gets_in()


def test_a_host_that_allows_no_session_says_so(tmp_path: Path) -> None:
    with lab(tmp_path, {"MaxSessions": 0}) as client:
        assert "MaxSessions" in client.refusal()


def test_a_busy_sshd_is_tried_again(tmp_path: Path) -> None:
    with lab(tmp_path, {"MaxStartups": 1}) as client:
        assert client.all_get_in(4)
        assert "MaxStartups" in client.sshd.log.read_text()


def test_an_sshd_that_stays_busy_is_given_up(tmp_path: Path) -> None:
    with (
        lab(tmp_path, {"MaxStartups": 1}) as client,
        socket.create_connection(("127.0.0.1", client.sshd.port)) as loiterer,
    ):
        loiterer.recv(100)
        refusals = (client.refusal(timeout=t) for t in timeouts(1.5))
        assert any("MaxStartups" in said and "PerSourcePenalties" in said for said in refusals)


def test_closing_wakes_the_reader_and_ends_the_commands_input(client: Client) -> None:
    os.mkfifo(ended := client.sshd.home / "ended")
    pipe = client.open(["sh", "-c", "echo ready; cat; echo yes > ended"])
    assert pipe.read() == b"ready\n"
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(pipe.read)
        pipe.close()
        assert reading.result(60) == b""
    assert ended.read_text() == "yes\n"
    with pytest.raises(BrokenPipeError):
        pipe.write(b"more")


def test_a_write_that_nobody_reads_times_out_but_a_quiet_read_does_not(client: Client) -> None:
    os.mkfifo(gate := client.sshd.home / "gate")
    for timeout in timeouts(2):
        with suppress(HostError):
            pipe = client.open(["cat", "gate"], timeout=timeout)
            break
    with closing(pipe), ThreadPoolExecutor() as pool:
        reading = pool.submit(pipe.read)
        try:
            with pytest.raises(TimeoutError):
                pipe.write(bytes(8_000_000))
        finally:
            gate.write_text("still here")
        assert reading.result(60) == b"still here"


def test_a_cut_connection_ends_the_pipe_and_can_be_opened_again(client: Client) -> None:
    with closing(client.open(["cat"])) as pipe:
        client.sshd.stop()
        assert pipe.read() == b""
    assert f"127.0.0.1 port {client.sshd.port} (Connection refused)" in client.refusal()
    client.sshd.start()
    assert client.gets_in()


def test_a_silent_host_is_given_up(client: Client) -> None:
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert "within 0.5 s" in client.refusal(port=silent.getsockname()[1], timeout=0.5)


def test_a_port_that_is_not_an_sshd_is_named_as_such(client: Client) -> None:
    def answer() -> None:
        with server.accept()[0] as connection:
            connection.recv(100)
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer).start()
        assert "HTTP/1.1 400" in client.refusal(port=server.getsockname()[1])


def test_an_sshd_hardened_to_one_algorithm_of_each_kind_is_reached(tmp_path: Path) -> None:
    options = {"KexAlgorithms": "curve25519-sha256", "Ciphers": "aes256-gcm@openssh.com"}
    with lab(tmp_path, {**options, "MACs": "hmac-sha2-512-etm@openssh.com"}) as client:
        assert client.gets_in()


def test_an_sshd_with_only_obsolete_algorithms_is_refused(tmp_path: Path) -> None:
    with lab(tmp_path, {"KexAlgorithms": "diffie-hellman-group14-sha1"}) as client:
        assert "shares no algorithm" in client.refusal()


def test_a_failed_login_logs_nothing_and_does_not_delay_the_exit(tmp_path: Path) -> None:
    program = """
import logging, sys
from sledge.errors import HostError
from sledge.hosts.transport.endpoint import Endpoint
from sledge.hosts.transport.ssh import Dialer

logging.basicConfig(level=logging.DEBUG)
try:
    Dialer().open(Endpoint("lab", config=sys.argv[1], timeout=3600), ["true"])
except HostError:
    print("refused")
"""
    with lab(tmp_path, {"Ciphers": "3des-cbc"}) as client:
        ran = subprocess.run([sys.executable, "-c", program, client.config], capture_output=True)
    assert (ran.stdout, ran.stderr) == (b"refused\n", b"")


def test_closing_the_dialer_ends_its_pipes_for_good(client: Client) -> None:
    pipe = client.open(["cat"], jump="lab-gateway")
    client.dialer.close()
    assert pipe.read() == b""
    assert "closing" in client.refusal()
