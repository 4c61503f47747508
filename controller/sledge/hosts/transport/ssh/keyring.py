"""Choose the keys to offer a host, in order, and explain the failure if it accepts none."""

import shlex
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import paramiko
from paramiko.pkey import PublicBlob

from sledge.hosts.transport.ssh.agent import Agent
from sledge.hosts.transport.ssh.config import HostConfig
from sledge.hosts.transport.ssh.deadline import Deadline
from sledge.hosts.transport.ssh.keys import PrivateKey, PublicKey, load_key

Signer = Callable[[bytes, str], bytes]


class Identity(paramiko.PKey):
    """A public key or certificate with its signing function, as a key that paramiko can use."""

    def __init__(self, public: PublicKey, sign: Signer, origin: str) -> None:
        self.public = public
        self.origin = origin
        self.public_blob = PublicBlob(public.kind, public.blob)
        self._sign = sign

    def sign_ssh_data(self, data: bytes, algorithm: str | None = None) -> paramiko.Message:
        return paramiko.Message(self._sign(data, algorithm or self.public.kind))


class Keyring:
    """Iterates over the identities to offer one host.

    It is lazy: if the first key file is accepted, no other is read and no agent is asked.
    """

    def __init__(self, config: HostConfig, deadline: Deadline) -> None:
        self._config = config
        self._agent = Agent(config.agent, deadline) if config.agent else None
        self._agent_key_list: list[PublicKey] | None = None
        self._offered: dict[PublicKey, str] = {}
        self._hints: list[str] = []

    def __iter__(self) -> Iterator[Identity]:
        for identity in self._identities():
            if identity.public not in self._offered:
                self._offered[identity.public] = identity.origin
                yield identity

    def explain_refusal(self) -> str:
        user = self._config.user
        if tried := ", ".join(dict.fromkeys(self._offered.values())):
            cause = f"it accepted no key for user {user} (tried {tried})."
            remedy = "Check ssh.user, or install your key there with ssh-copy-id."
        else:
            cause = f"there is no key to log in with as {user}."
            remedy = "Name one in ssh.identity_file, or load one with ssh-add."
        return " ".join([cause, *(dict.fromkeys(self._hints) or [remedy])])

    def _identities(self) -> Iterator[Identity]:
        # Named keys go first, or an agent with many keys would use up the host's MaxAuthTries.
        for file in self._config.identity_files:
            yield from self._from_file(file)
        if not self._config.identities_only:
            for key in self._agent_keys():
                sign = partial(self._sign_by_agent, key)
                yield from self._with_certificates(key, sign, "ssh-agent's keys")

    def _from_file(self, file: Path) -> Iterator[Identity]:
        try:
            key = load_key(file.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            key = None
        except OSError as error:
            self._hints.append(f"Make {file} readable ({error.strerror}).")
            return
        stem = str(file).removesuffix(".pub")
        public = (key and key.public) or _read_public(Path(f"{stem}.pub"))
        if isinstance(key, PrivateKey):
            public = key.public
            sign: Signer = key.sign
        elif public and public in self._agent_keys():
            sign = partial(self._sign_by_agent, public)
        else:
            if key:
                add = shlex.join(["ssh-add", stem])
                self._hints.append(f"{file} {key.why}: load it into ssh-agent with `{add}`.")
            return
        yield from self._with_certificates(public, sign, str(file), Path(f"{stem}-cert.pub"))
        for held in self._agent_keys():
            if held.certifies(public):
                yield Identity(held, sign, str(file))

    def _with_certificates(
        self, key: PublicKey, sign: Signer, origin: str, *beside: Path
    ) -> Iterator[Identity]:
        for file in (*self._config.certificate_files, *beside):
            if (certificate := _read_public(file)) and certificate.certifies(key):
                yield Identity(certificate, sign, str(file))
        yield Identity(key, sign, origin)

    def _agent_keys(self) -> list[PublicKey]:
        if self._agent_key_list is None:
            try:
                self._agent_key_list = self._agent.keys() if self._agent else []
            except OSError as error:
                self._agent_key_list = []
                self._hints.append(
                    f"The ssh-agent at {self._config.agent} does not answer "
                    f"({error.strerror or error}): start it again."
                )
        return self._agent_key_list

    def _sign_by_agent(self, key: PublicKey, data: bytes, algorithm: str) -> bytes:
        assert self._agent
        try:
            return self._agent.sign(key, data, algorithm)
        except OSError as error:
            self._hints.append(
                f"ssh-agent did not sign with {key} ({error.strerror or error}): "
                "unlock or confirm that key."
            )
            # Raising would end the connection. A bad signature only moves on to the next key.
            return b"unsigned"


def _read_public(file: Path) -> PublicKey | None:
    try:
        return PublicKey.parse(file.read_text(encoding="utf-8", errors="replace"))
    except OSError:
        return None
