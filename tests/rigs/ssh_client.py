"""An operator's side of SSH: a configuration, keys, an agent and a dialer, all in one folder."""

import os
import subprocess
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pytest

from sledge.errors import HostError
from sledge.hosts.transport.endpoint import Endpoint, Pipe
from sledge.hosts.transport.ssh import Dialer
from tests.rigs.sshd import Sshd, unavailable

needs_sshd = pytest.mark.skipif(bool(unavailable()), reason=str(unavailable()))


class Client:
    def __init__(self, sshd: Sshd) -> None:
        self.sshd = sshd
        self.dialer = Dialer()
        self.config = sshd.folder / "operator_config"
        self.configure()

    def configure(self, *lines: str, key: str | Path | None = None) -> None:
        """Put `lines` ahead of the rig's own settings, and `key` in place of its key."""
        rest = self.sshd.config.read_text()
        rest = rest.replace(str(self.sshd.identity_file), str(key or self.sshd.identity_file))
        self.config.write_text("\n".join([*lines, rest]))

    def open(self, argv: Sequence[str], host: str = "lab", **fields: Any) -> Pipe:
        return self.dialer.open(Endpoint(host, config=str(self.config), **fields), argv)

    def output(self, argv: Sequence[str], host: str = "lab", **fields: Any) -> str:
        with closing(self.open(argv, host, **fields)) as pipe:
            return read_all(pipe).decode()

    def gets_in(self, host: str = "lab", **fields: Any) -> bool:
        return self.output(["echo", "in"], host, **fields) == "in\n"

    def all_get_in(self, count: int, **fields: Any) -> bool:
        with ThreadPoolExecutor(count) as pool:
            return all(pool.map(lambda n: self.gets_in(f"lab{n}", **fields), range(count)))

    def refusal(self, host: str = "lab", **fields: Any) -> str:
        with pytest.raises(HostError) as refused:
            self.open(["true"], host, **fields)
        return str(refused.value)

    def make_key(self, name: str, kind: str = "ed25519", *options: str | Path) -> Path:
        key = self.sshd.folder / name
        size = ["-b", "1024"] if kind == "rsa" else []
        keygen("-t", kind, *size, "-a", "1", "-N", "", *options, "-f", key)
        return key

    def authorize(self, key: Path, options: str = "") -> None:
        self.sshd.authorized_keys.write_text(f"{options} {public(key)}\n")

    @contextmanager
    def agent(self, *keys: Path | str, passphrase: str = "") -> Iterator[Path]:
        """An ssh-agent that holds `keys` and is never given consent, by the path of its socket."""
        path, askpass = self.sshd.folder / "a", self.sshd.folder / "askpass"
        askpass.write_text(f"#!/bin/sh\necho '{passphrase}'\n")
        askpass.chmod(0o700)
        env = os.environ | {
            "SSH_AUTH_SOCK": str(path),
            "SSH_ASKPASS": str(askpass),
            "SSH_ASKPASS_REQUIRE": "force",
        }
        with subprocess.Popen(
            ["ssh-agent", "-D", "-a", path],
            stdout=subprocess.PIPE,
            env=env | {"SSH_ASKPASS": "false"},
        ) as agent:
            try:
                assert agent.stdout
                agent.stdout.readline()
                subprocess.run(["ssh-add", "-q", *keys], env=env, check=True)
                yield path
            finally:
                agent.terminate()


@contextmanager
def lab(folder: Path, options: dict[str, object] | None = None, **more: Any) -> Iterator[Client]:
    with Sshd(folder, options, **more) as sshd:
        client = Client(sshd)
        with closing(client.dialer):
            yield client


def keygen(*arguments: str | Path) -> str:
    command = ["ssh-keygen", "-q", *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def public(key: Path) -> str:
    return Path(f"{key}.pub").read_text().strip()


def fingerprint(key: Path) -> str:
    return keygen("-lf", f"{key}.pub").split()[1]


def logins(sshd: Sshd) -> int:
    return sshd.log.read_text().count("Accepted publickey")


def read_all(pipe: Pipe) -> bytes:
    return b"".join(iter(pipe.read, b""))
