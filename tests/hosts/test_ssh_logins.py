"""Logging in: key files, certificates and the agent."""

import socket
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest

from sledge import HostError
from sledge.hosts import ConnectionPool, Endpoint, RealLab
from sledge.hosts.transport import backend
from tests.rigs.ssh_client import Client, keygen, lab, needs_sshd
from tests.rigs.waiting import timeouts

pytestmark = [pytest.mark.slow, needs_sshd]


@pytest.fixture
def client(tmp_path: Path) -> Iterator[Client]:
    with lab(tmp_path) as client:
        yield client


@pytest.mark.parametrize(
    "recipe", ["ecdsa", "ecdsa -b 521", "ecdsa -m PEM", "rsa", "rsa -m PEM", "rsa -m PKCS8"]
)
def test_key_files_of_the_usual_kinds_get_in(client: Client, recipe: str) -> None:
    client.authorize(key := client.make_key("key", *recipe.split()))
    assert client.gets_in(identity_file=str(key))


def test_later_keys_are_tried_after_missing_broken_and_refused_ones(client: Client) -> None:
    (broken := client.sshd.folder / "broken").write_bytes(b"\xff not a key")
    files = [client.sshd.folder / "missing", broken, client.make_key("wrong")]
    client.configure(*(f"IdentityFile {file}" for file in files))
    assert client.gets_in()


def test_a_refusal_names_the_user_and_the_keys_tried(client: Client) -> None:
    refusal = client.refusal(user="stranger")
    assert f"user stranger (tried {client.sshd.identity_file})" in refusal
    assert "ssh-copy-id" in refusal


def test_having_no_key_is_explained(client: Client) -> None:
    client.sshd.identity_file.unlink()
    assert "no key to log in with" in client.refusal()
    assert "no key file" in client.refusal(identity_file=str(client.sshd.identity_file))


def test_a_key_replaced_on_disk_is_read_again(client: Client) -> None:
    assert client.gets_in()
    client.authorize(key := client.make_key("new"))
    key.replace(client.sshd.identity_file)
    assert client.gets_in()


def test_the_endpoints_key_and_known_hosts_serve_its_gateway_too(client: Client) -> None:
    client.configure("UserKnownHostsFile /dev/null", key=client.make_key("wrong"))
    key, known_hosts = str(client.sshd.identity_file), str(client.sshd.known_hosts)
    assert client.gets_in(jump="lab-gateway", identity_file=key, known_hosts=known_hosts)


@pytest.mark.parametrize("kind", ["ed25519", "rsa"])
def test_a_user_certificate_gets_in_from_wherever_it_is_kept(client: Client, kind: str) -> None:
    client.authorize(authority := client.make_key("authority"), "cert-authority")
    key = client.make_key("key", kind)
    keygen("-s", authority, "-I", "me", "-n", client.sshd.user, f"{key}.pub")
    client.configure(key=key)
    assert client.gets_in()

    with client.agent(key) as agent:
        moved = Path(f"{key}-cert.pub").rename(client.sshd.folder / "moved")
        client.configure(f"CertificateFile {moved}", key=key)
        assert client.gets_in()
        client.configure(f"IdentityAgent {agent}", key=key)
        assert client.gets_in()


@pytest.mark.parametrize("kind", ["ed25519", "rsa"])
def test_the_agents_keys_are_used_unless_identities_only(
    client: Client, monkeypatch: pytest.MonkeyPatch, kind: str
) -> None:
    client.authorize(key := client.make_key("key", kind))
    with client.agent(key) as agent:
        monkeypatch.setenv("SSH_AUTH_SOCK", str(agent))
        client.configure("IdentityAgent SSH_AUTH_SOCK", "IdentitiesOnly no")
        assert client.gets_in()
        client.configure("IdentityAgent SSH_AUTH_SOCK", "IdentitiesOnly yes")
        assert "accepted no key" in client.refusal()
        client.configure("IdentityAgent none", "IdentitiesOnly no")
        assert "accepted no key" in client.refusal()


@pytest.mark.parametrize("recipe", ["ed25519", "rsa -m PEM"])
def test_a_key_with_a_passphrase_works_only_through_the_agent(client: Client, recipe: str) -> None:
    client.authorize(key := client.make_key("key", *recipe.split(), "-N", "open sesame"))
    client.configure(key=key)
    assert f"has a passphrase: load it into ssh-agent with `ssh-add {key}`" in client.refusal()
    if "PEM" not in recipe:
        Path(f"{key}.pub").unlink()
    with client.agent(key, passphrase="open sesame") as agent:
        client.configure(f"IdentityAgent {agent}", key=key)
        assert client.gets_in()


def test_naming_a_key_gets_past_an_agent_with_too_many(tmp_path: Path) -> None:
    with lab(tmp_path, {"MaxAuthTries": 2}) as client:
        keys = [client.make_key(f"key{n}") for n in range(4)]
        client.authorize(keys[-1])
        with client.agent(*keys) as agent:
            client.configure(f"IdentityAgent {agent}", "IdentitiesOnly no")
            assert "MaxAuthTries" in client.refusal()
            assert client.gets_in(identity_file=f"{keys[-1]}.pub")


def test_a_key_that_the_agent_will_not_sign_with_is_passed_over(client: Client) -> None:
    guarded, good = client.make_key("guarded"), client.sshd.identity_file
    with client.agent("-c", guarded) as agent:
        client.configure(f"IdentityAgent {agent}", key=f"{guarded}.pub")
        assert "ssh-agent did not sign" in client.refusal()
        client.configure(f"IdentityAgent {agent}", f"IdentityFile {guarded}.pub", key=good)
        assert client.gets_in()


def test_a_dead_or_silent_agent_is_named(client: Client) -> None:
    path = client.sshd.folder / "a"
    client.configure(f"IdentityAgent {path}", "IdentitiesOnly no", key=client.make_key("wrong"))
    assert f"ssh-agent at {path} does not answer" in client.refusal()
    with socket.create_server(str(path), family=socket.AF_UNIX):
        refusals = (client.refusal(timeout=timeout) for timeout in timeouts(2))
        assert any(f"ssh-agent at {path} does not answer" in each for each in refusals)


@pytest.mark.parametrize("methods", ["password", "publickey,password"])
def test_a_host_that_wants_a_password_is_refused(tmp_path: Path, methods: str) -> None:
    options = {"PasswordAuthentication": "yes", "AuthenticationMethods": methods}
    with lab(tmp_path, {**options, "PermitRootLogin": "yes"}) as client:
        assert "it asks for password" in client.refusal()


@pytest.mark.parametrize("jump", [None, "lab-gateway"])
def test_a_refused_login_is_not_repeated_for_a_minute(
    client: Client, monkeypatch: pytest.MonkeyPatch, jump: str | None
) -> None:
    client.configure(key=(key := client.make_key("new")))
    endpoint = Endpoint("lab", config=str(client.config), jump=jump)
    with closing(RealLab()) as real, closing(ConnectionPool(real)) as pool:
        for patient in (True, False, True):
            with pytest.raises(HostError, match="ssh-copy-id"):
                pool.to(endpoint, patient=patient)
            client.authorize(key)  # so a second try would get in
        monkeypatch.setattr(backend, "REFUSED_SECONDS", 0)
        assert pool.to(endpoint).is_open
