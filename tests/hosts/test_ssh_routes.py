"""Finding a host: aliases, precedence, gateways and proxy commands."""

import gc
import os
import pwd
import socket
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest

from tests.rigs.ssh_client import Client, fingerprint, lab, logins, needs_sshd, public
from tests.rigs.sshd import Sshd
from tests.rigs.waiting import eventually

pytestmark = [pytest.mark.slow, needs_sshd]


@pytest.fixture
def client(tmp_path: Path) -> Iterator[Client]:
    with lab(tmp_path) as client:
        yield client


def gateway(client: Client, name: str, **options: object) -> Sshd:
    """Another sshd, which the client reaches as `name` with the same key."""
    options["AuthorizedKeysFile"] = client.sshd.authorized_keys
    sshd = Sshd(client.sshd.folder / name, options)
    with client.sshd.known_hosts.open("a") as known_hosts:
        known_hosts.write(sshd.known_hosts.read_text())
    rest = client.config.read_text()
    client.config.write_text(f"Host {name}\nHostName 127.0.0.1\nPort {sshd.port}\n{rest}")
    return sshd


def through_ssh(client: Client) -> list[str]:
    return ["Host lab*", f"ProxyCommand ssh -F {client.config} -W %h:%p door"]


def test_an_alias_is_found_in_an_included_file_and_matched(client: Client) -> None:
    (included := client.sshd.folder / "radios.conf").write_text("Host radio\nHostName 127.0.0.1\n")
    client.configure(
        f"Include {included}",
        "Match originalhost elsewhere\nPort 1",
        f"Match originalhost radio\nPort {client.sshd.port}",
    )
    assert client.gets_in("radio")


def test_the_host_string_beats_the_fields_which_beat_the_config(client: Client) -> None:
    user, port = client.sshd.user, client.sshd.port
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        closed = unused.getsockname()[1]
        client.configure("User stranger", f"Port {closed}")
        assert client.gets_in(user=user, port=port)
        assert client.gets_in(f"{user}@lab:{port}", user="stranger", port=closed)


def test_an_ipv6_address_goes_in_brackets(client: Client) -> None:
    client.sshd.known_hosts.write_text(f"* {public(client.sshd.host_key)}")
    assert client.gets_in(f"[::ffff:127.0.0.1]:{client.sshd.port}")
    assert "in brackets" in client.refusal("::1")


@pytest.mark.parametrize(
    "host", ["-V", "-l@lab", "me@-V", "lab x", "lab;x", "a$b@lab", "lab:0", ""]
)
def test_a_host_string_is_never_an_option_or_shell_text(client: Client, host: str) -> None:
    assert " is not a " in client.refusal(host)


def test_a_jump_is_never_an_option(client: Client) -> None:
    assert "'-V' is not a host" in client.refusal(jump="-V")


def test_a_name_that_does_not_resolve_is_reported(
    client: Client, monkeypatch: pytest.MonkeyPatch
) -> None:
    def no_such_name(*_: object) -> None:
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", no_such_name)
    assert "the name typo does not resolve" in client.refusal("typo")


def test_a_broken_or_missing_config_is_named(client: Client) -> None:
    client.configure("Prot 22")
    assert f"{client.config}: line 1" in client.refusal()
    client.config.unlink()
    assert str(client.config) in client.refusal()


def test_paths_may_hold_spaces_accents_tokens_and_a_tilde(tmp_path: Path) -> None:
    with lab(tmp_path / "my clés") as client:
        folder = client.sshd.folder
        client.sshd.identity_file.rename(folder / f"{client.sshd.user} at 127.0.0.1")
        from_home = os.path.relpath(folder, os.path.realpath(pwd.getpwuid(os.getuid()).pw_dir))
        client.configure(
            f'UserKnownHostsFile "{folder}/no such file" "~/{from_home}/known_hosts"',
            key=f"~/{from_home}/%r at %h",
        )
        assert client.gets_in()


def test_hosts_share_one_connection_to_each_of_several_hops(client: Client) -> None:
    client.configure("Host lab*", "ProxyJump outer,inner")
    with gateway(client, "outer", MaxSessions=0) as outer, gateway(client, "inner") as inner:
        assert client.all_get_in(4)
        assert (logins(outer), logins(inner), logins(client.sshd)) == (1, 1, 4)


def test_a_tunnel_that_closes_during_a_send_costs_the_other_hosts_nothing(client: Client) -> None:
    client.configure("Host lab*", "ProxyJump outer")
    with gateway(client, "outer") as outer, closing(client.open(["cat"], "lab1")) as other:
        pipe = client.open(["cat"], "lab2")
        tunnel = pipe._connection._socket._stream
        shared = tunnel.transport
        send = shared._send_user_message

        def overtaken_by_the_close(message):
            shared._send_user_message = send
            tunnel.close()
            eventually(lambda: tunnel not in shared._channels.values())
            shared.global_request("keepalive@openssh.com")  # by now, sshd has freed the channel
            send(message)

        shared._send_user_message = overtaken_by_the_close
        tunnel.send(b"late")

        other.write(b"still here")
        assert (other.read(), logins(outer)) == (b"still here", 1)
        pipe.close()


def test_a_gateway_may_have_a_gateway_of_its_own(client: Client) -> None:
    client.configure("Host inner", "ProxyJump outer")
    with gateway(client, "outer") as outer, gateway(client, "inner") as inner:
        assert client.gets_in(jump=f"ssh://{inner.user}@inner:{inner.port}")
        assert (logins(outer), logins(inner)) == (1, 1)


def test_the_endpoints_jump_beats_the_config(client: Client) -> None:
    client.configure("Host lab", "ProxyCommand false")
    assert client.gets_in(jump="lab-gateway")
    assert client.gets_in(jump="none")


def test_gateways_that_lead_to_each_other_are_refused(client: Client) -> None:
    client.configure("Host a", "ProxyJump b", "Host b", "ProxyJump a")
    assert client.refusal(jump="a").startswith("gateway a: it is reached through itself")


def test_only_the_gateway_that_failed_is_named(client: Client) -> None:
    known = client.sshd.known_hosts.read_text()
    with gateway(client, "outer") as outer, gateway(client, "inner"):
        client.sshd.known_hosts.write_text(known)
        refusal = client.refusal(jump="outer,inner")
    assert refusal.startswith("gateway outer: its host key")
    assert fingerprint(outer.host_key) in refusal


def test_a_gateway_that_forbids_forwarding_says_so(client: Client) -> None:
    with gateway(client, "door", AllowTcpForwarding="no"):
        assert client.refusal(jump="door").startswith("gateway door: it may not forward")


def test_a_host_that_is_down_leaves_its_gateway_up(client: Client) -> None:
    with gateway(client, "door") as door:
        client.sshd.stop()
        assert f"cannot connect to 127.0.0.1 port {client.sshd.port}" in client.refusal(jump="door")
        client.sshd.start()
        assert client.gets_in(jump="door")
        assert logins(door) == 1


def test_hosts_that_wait_for_a_gateway_share_its_failure(client: Client) -> None:
    dials = client.sshd.folder / "dials"
    client.configure("Host door", f"ProxyCommand sh -c 'echo >> {dials}; sleep 1; exit 1'")
    with ThreadPoolExecutor(3) as pool:
        refusals = list(pool.map(lambda n: client.refusal(f"lab{n}", jump="door"), range(3)))
    assert all(refusal.startswith("gateway door: ") for refusal in refusals)
    assert dials.read_text() == "\n"


def test_a_restarted_gateway_is_dialled_again(client: Client) -> None:
    with gateway(client, "door") as door, closing(client.open(["cat"], jump="door")) as pipe:
        door.stop()
        assert pipe.read() == b""
        assert client.refusal(jump="door").startswith("gateway door: cannot connect")
        door.start()
        assert client.gets_in(jump="door")


def test_a_gateway_that_fell_silent_is_dialled_again(
    client: Client, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setattr("sledge.hosts.transport.ssh.connection.KEEPALIVE_AFTER_SECONDS", 0)
    with gateway(client, "door", PidFile=client.sshd.folder / "door.pid") as door:
        assert client.gets_in(jump="door")
        assert client.gets_in(jump="door")
        assert logins(door) == 1
        daemon = psutil.Process(int((client.sshd.folder / "door.pid").read_text()))
        for connection in daemon.children(recursive=True):
            connection.suspend()
        # Half goes on waiting for the silent connection, and the rest on two logins.
        assert client.gets_in(jump="door", timeout=16)
        assert logins(door) == 2


def test_a_busy_gateway_and_a_busy_host_behind_it_are_tried_again(tmp_path: Path) -> None:
    with (
        lab(tmp_path, {"MaxStartups": 1}) as client,
        gateway(client, "door", MaxStartups=1) as door,
        ThreadPoolExecutor() as pool,
    ):
        with socket.create_connection(("127.0.0.1", door.port)) as loiterer:
            loiterer.recv(100)
            everyone = pool.submit(client.all_get_in, 3, jump="door")
            eventually(lambda: "MaxStartups" in door.log.read_text() or everyone.done())
        assert everyone.result(60)


def test_a_proxy_command_gets_through_a_busy_gateway(client: Client) -> None:
    client.configure(*through_ssh(client))
    with gateway(client, "door", MaxStartups=1, KexAlgorithms="curve25519-sha256") as door:
        assert client.all_get_in(3)
        assert logins(door) == 3


def test_a_failing_proxy_command_is_quoted(client: Client) -> None:
    client.configure("ProxyCommand sh -c 'echo no tunnel to %h >&2; exit 1'")
    assert "ProxyCommand failed: no tunnel to 127.0.0.1" in client.refusal()


def test_a_hung_proxy_command_is_ended(client: Client) -> None:
    before = psutil.Process().children()
    client.configure("ProxyCommand sleep 600")
    assert "within 0.5 s" in client.refusal(timeout=0.5)
    assert set(psutil.Process().children()) <= set(before)


@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux file descriptors")
def test_no_thread_socket_or_process_is_left_behind(client: Client) -> None:
    def held() -> set[object]:
        me = psutil.Process()
        files = set()
        for fd in os.listdir("/proc/self/fd"):
            with suppress(FileNotFoundError):
                files.add(os.readlink(f"/proc/self/fd/{fd}"))
        return {*threading.enumerate(), *me.children(), *files}

    client.configure(*through_ssh(client))
    with gateway(client, "door", KexAlgorithms="curve25519-sha256"):
        gc.disable()  # What only the collector frees is still a leak in a quiet server.
        try:
            before = held()
            for jump in ("none", "door", None):
                assert client.gets_in(jump=jump)
                assert "no key" in client.refusal(jump=jump, user="stranger")
            client.dialer.close()
            for thread in set(threading.enumerate()) - before:
                thread.join(10)
            assert held() <= before
        finally:
            gc.enable()
