"""Recognising a host. Nothing in the configuration turns the check off."""

import re
import shlex
import subprocess
from base64 import b64decode
from collections.abc import Iterator
from pathlib import Path

import pytest

from sledge.errors import HostError
from sledge.hosts.transport.endpoint import Endpoint
from sledge.hosts.transport.ssh.config import resolve
from sledge.hosts.transport.ssh.deadline import Deadline
from sledge.hosts.transport.ssh.keys import PublicKey
from sledge.hosts.transport.ssh.known_hosts import KnownHost
from tests.rigs.ssh_client import Client, fingerprint, keygen, lab, logins, needs_sshd, public

pytestmark = [pytest.mark.slow, needs_sshd]


@pytest.fixture
def client(tmp_path: Path) -> Iterator[Client]:
    with lab(tmp_path) as client:
        yield client


def know(client: Client, *lines: str) -> None:
    """Write known_hosts, filling in the sshd's KEY and PORT."""
    text = "\n".join(lines).replace(":PORT ", f":{client.sshd.port} ")
    key = public(client.sshd.host_key)
    client.sshd.known_hosts.write_text(re.sub(r"(?<= )KEY\b", key, text) + "\n")


def restart_with(client: Client, setting: str) -> None:
    client.sshd.stop()
    with (client.sshd.folder / "sshd_config").open("a") as config:
        config.write(f"{setting}\n")
    client.sshd.start()


def certify(client: Client, options: str, kind: str = "ed25519") -> Path:
    """Have the sshd show a certificate, and know only the authority, whose key is returned."""
    authority = client.make_key("authority", kind)
    keygen("-s", authority, "-I", "lab", *options.split(), f"{client.sshd.host_key}.pub")
    restart_with(client, f"HostCertificate {client.sshd.host_key}-cert.pub")
    know(client, f"@cert-authority 127.0.0.* {public(authority)}")
    return authority


def remedy(refusal: str) -> str:
    return refusal.split("`")[1]


@pytest.mark.parametrize(
    "hosts", ["other,[127.0.0.1]:PORT", "[127.0.?.*]:PORT", "*,!other", "127.0.0.1"]
)
def test_a_listed_host_is_recognised(client: Client, hosts: str) -> None:
    know(client, "# a comment", "", "damaged line", "|1|x|y KEY", f"{hosts} KEY a comment")
    assert client.gets_in()


@pytest.mark.parametrize(
    "hosts", ["[127.0.0.1]:1", "127.0.0.10", "*,!*127.0.0.1*", "#,*", "@cert-authority *", "@odd *"]
)
def test_a_line_about_something_else_does_not_count(client: Client, hosts: str) -> None:
    know(client, f"{hosts} KEY")
    assert "is unknown" in client.refusal()


def test_a_hashed_line_is_recognised(client: Client) -> None:
    keygen("-H", "-f", client.sshd.known_hosts)
    assert client.sshd.known_hosts.read_text().startswith("|1|")
    assert client.gets_in()


def test_the_global_file_and_an_alias_are_honoured(client: Client) -> None:
    know(client, "rack-7 KEY")
    client.configure(
        "HostKeyAlias rack-7",
        "UserKnownHostsFile none",
        f"GlobalKnownHostsFile /dev/null {client.sshd.known_hosts}",
    )
    assert client.gets_in()


def test_the_endpoints_file_replaces_the_users(client: Client) -> None:
    assert "is unknown" in client.refusal(known_hosts=str(client.sshd.folder / "empty"))


@pytest.mark.parametrize("kind", ["ecdsa", "rsa"])
def test_the_kind_of_key_that_is_known_is_asked_for(client: Client, kind: str) -> None:
    second = client.make_key("second", kind)
    restart_with(client, f"HostKey {second}")
    know(client, f"[127.0.0.1]:PORT {public(second)}")
    assert client.gets_in()


def test_an_unknown_key_is_refused_until_the_remedy_is_followed(client: Client) -> None:
    know(client)
    client.configure("StrictHostKeyChecking no", "NoHostAuthenticationForLocalhost yes")
    refusal = client.refusal()
    assert fingerprint(client.sshd.host_key) in refusal
    assert str(client.sshd.known_hosts) in refusal
    assert logins(client.sshd) == 0
    know(client, remedy(refusal))
    assert client.gets_in()


@pytest.mark.quick
def test_a_changed_key_is_refused_and_the_remedy_forgets_the_old_one(client: Client) -> None:
    know(client, "# old", f"[127.0.0.1]:PORT {public(client.make_key('old'))}")
    refusal = client.refusal()
    assert f"changed to ssh-ed25519 {fingerprint(client.sshd.host_key)}" in refusal
    assert f"{client.sshd.known_hosts}:2" in refusal
    assert logins(client.sshd) == 0
    subprocess.run(shlex.split(remedy(refusal)), check=True, capture_output=True)
    assert "is unknown" in client.refusal()


def test_a_line_without_a_port_does_not_excuse_a_changed_key(client: Client) -> None:
    know(client, f"[127.0.0.1]:PORT {public(client.make_key('old'))}", "127.0.0.1 KEY")
    assert "has changed" in client.refusal()


def test_a_revoked_key_is_refused_though_listed(client: Client) -> None:
    know(client, "[127.0.0.1]:PORT KEY", "@revoked * KEY")
    assert f"revoked at {client.sshd.known_hosts}:2" in client.refusal()


@pytest.mark.parametrize("kind", ["ed25519", "ecdsa", "rsa"])
def test_a_certificate_from_a_known_authority_is_accepted(client: Client, kind: str) -> None:
    certify(client, "-h -n other,127.0.0.1 -V -5m:+5m", kind)
    assert client.gets_in()


@pytest.mark.parametrize("kind", ["ecdsa", "rsa"])
def test_a_certificate_may_be_for_any_kind_of_host_key(client: Client, kind: str) -> None:
    key = client.make_key("other_kind", kind)
    key.replace(client.sshd.host_key)
    Path(f"{key}.pub").replace(f"{client.sshd.host_key}.pub")
    certify(client, "-h -n 127.0.0.1")
    assert client.gets_in()


@pytest.mark.parametrize(
    ("options", "flaw"),
    [
        ("-h -n other", "is for other, not 127.0.0.1"),
        ("-h -n 127.0.0.1 -V -2d:-1d", "has expired"),
        ("-h -n 127.0.0.1 -V +1d:+2d", "is not valid yet"),
        ("-h -n 127.0.0.1 -O critical:odd=1", "has critical options"),
    ],
)
def test_a_flawed_certificate_is_refused(client: Client, options: str, flaw: str) -> None:
    certify(client, options)
    refusal = client.refusal()
    assert flaw in refusal
    assert fingerprint(client.sshd.host_key) in refusal


def test_only_a_trusted_authority_counts(client: Client) -> None:
    authority, other = public(certify(client, "-h -n 127.0.0.1")), public(client.make_key("other"))
    know(client, f"@cert-authority * {other}", f"@cert-authority elsewhere {authority}")
    assert "is unknown" in client.refusal()
    know(client, f"@cert-authority * {other}", "[127.0.0.1]:PORT KEY")
    assert client.gets_in()
    know(client, f"@cert-authority * {authority}", f"@revoked * {authority}")
    assert "revoked" in client.refusal()


@pytest.mark.parametrize(
    ("options", "damage", "flaw"), [("-h", 1, "false signature"), ("-O clear", 0, "user's")]
)
def test_a_certificate_that_no_honest_sshd_would_show_is_refused(
    client: Client, options: str, damage: int, flaw: str
) -> None:
    certify(client, f"{options} -n 127.0.0.1")
    blob = b64decode(public(Path(f"{client.sshd.host_key}-cert")).split()[1])
    certificate = PublicKey(blob[:-9] + bytes([blob[-9] ^ damage]) + blob[-8:])
    key = PublicKey(b64decode(public(client.sshd.host_key).split()[1]))
    known = KnownHost(resolve(Endpoint("lab", config=str(client.config)), Deadline(15)))
    with pytest.raises(HostError, match=flaw):
        known.verify(key, certificate)
