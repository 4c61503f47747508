"""Verify a host's key or certificate against known_hosts files."""

import hashlib
import hmac
import os
import re
import shlex
import time
from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import (
    SSHCertificate,
    SSHCertificateType,
    load_ssh_public_identity,
)

from sledge.errors import HostError
from sledge.hosts.transport.ssh.config import HostConfig
from sledge.hosts.transport.ssh.keys import CERTIFICATE, PublicKey

AUTHORITY, REVOKED, PLAIN = "@cert-authority", "@revoked", ""


@dataclass(frozen=True)
class KnownHostsEntry:
    """One line of a known_hosts file, with its file and line number."""

    marker: str
    hosts: str
    key: PublicKey
    file: Path
    line: int

    def covers(self, name: str) -> bool:
        if self.hosts.startswith("|1|"):
            return _hashes_to(name, self.hosts)
        patterns = self.hosts.lower().split(",")
        matched = [p for p in patterns if _matches(name, p.removeprefix("!"))]
        return bool(matched) and not any(p.startswith("!") for p in matched)


class KnownHost:
    """The keys, certificate authorities and revocations that known_hosts lists for one host."""

    def __init__(self, config: HostConfig) -> None:
        self._config = config
        self._bare_name = (config.host_key_alias or config.hostname).lower()
        with_port = config.port != 22 and not config.host_key_alias
        self._name = f"[{self._bare_name}]:{config.port}" if with_port else self._bare_name

        entries = list(_read([*config.user_known_hosts, *config.global_known_hosts]))
        exact = [e for e in entries if e.covers(self._name)]
        portless = [e for e in entries if with_port and e.covers(self._bare_name)]
        self._listed = [e for e in exact if e.marker == PLAIN]
        self._revoked = [e for e in exact + portless if e.marker == REVOKED]
        # Like ssh, fall back on lines without a port when no key is listed for this one.
        trusted = exact if self._listed else exact + portless
        self._keys = {e.key for e in trusted if e.marker == PLAIN}
        self._authorities = {e.key for e in trusted if e.marker == AUTHORITY}

    def prefer(self, algorithms: Sequence[str]) -> tuple[str, ...]:
        """The host key algorithms to offer, led by those whose keys we could recognise."""
        kinds = {key.kind for key in self._keys}
        known = [a for a in algorithms if re.sub("rsa-sha2-.*", "ssh-rsa", a) in kinds]
        plain = known + [a for a in algorithms if a not in known]
        certified = [a + CERTIFICATE for a in plain] if self._authorities else []
        return (*certified, *plain)

    def verify(self, key: PublicKey, certificate: PublicKey | None) -> None:
        parsed = certificate and _parse(certificate)
        signer = PublicKey.of(parsed.signature_key()) if parsed else None
        for entry in self._revoked:
            if entry.key in (key, certificate, signer):
                what = (
                    "the authority behind its host key" if entry.key == signer else "its host key"
                )
                raise HostError(
                    f"{what} ({key}) is revoked at {entry.file}:{entry.line}. "
                    "Ask its administrator for a new host key."
                )
        if key in self._keys:
            return
        if not parsed or signer not in self._authorities:
            raise self._changed(key) if self._listed else self._unknown(key)
        if problem := _certificate_problem(parsed, self._bare_name):
            raise HostError(
                f"the certificate of its host key ({key}) {problem}. "
                "Ask its administrator to issue a new one."
            )

    def _changed(self, key: PublicKey) -> HostError:
        entry = next((e for e in self._listed if e.key.kind == key.kind), self._listed[0])
        forget = shlex.join(["ssh-keygen", "-R", self._name, "-f", str(entry.file)])
        return HostError(
            f"its host key has changed to {key}, from the one at {entry.file}:{entry.line}, so "
            f"someone may be impersonating it. If it was reinstalled, run `{forget}`."
        )

    def _unknown(self, key: PublicKey) -> HostError:
        files = (str(f) for f in self._config.user_known_hosts if str(f) != os.devnull)
        file = next(files, "a file, and name that file in ssh.known_hosts")
        return HostError(
            f"its host key ({key}) is unknown. If that is its true fingerprint, "
            f"add the line `{self._name} {key.line}` to {file}."
        )


def _read(files: Iterable[Path]) -> Iterator[KnownHostsEntry]:
    for file in files:
        try:
            text = file.read_text(encoding="utf-8", errors="replace")
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise HostError(
                f"cannot read the host keys in {file} ({error.strerror}). Make it a readable file."
            ) from None
        for number, line in enumerate(text.splitlines(), start=1):
            words = line.split()
            marker = words.pop(0) if words and words[0].startswith("@") else PLAIN
            key = PublicKey.parse(" ".join(words[1:]))
            if key and not words[0].startswith("#"):
                yield KnownHostsEntry(marker, words[0], key, file, number)


def _hashes_to(name: str, hashed: str) -> bool:
    salt, _, digest = hashed.removeprefix("|1|").partition("|")
    try:
        return (
            b64encode(hmac.digest(b64decode(salt), name.encode(), hashlib.sha1)).decode() == digest
        )
    except ValueError:
        return False


def _matches(name: str, pattern: str) -> bool:
    if "*" not in pattern and "?" not in pattern:
        return name == pattern
    # Not fnmatch, which would read the brackets of [host]:port as a set of characters.
    expression = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")
    return re.fullmatch(expression, name) is not None


def _parse(certificate: PublicKey) -> SSHCertificate | None:
    try:
        parsed = load_ssh_public_identity(certificate.line.encode())
    except (ValueError, UnsupportedAlgorithm):
        return None
    return parsed if isinstance(parsed, SSHCertificate) else None


def _certificate_problem(certificate: SSHCertificate, name: str) -> str | None:
    try:
        certificate.verify_cert_signature()
    except InvalidSignature:
        return "has a false signature"
    if certificate.type is not SSHCertificateType.HOST:
        return "is a user's certificate"
    if certificate.critical_options:
        return "has critical options, which a host's may not"
    if time.time() < certificate.valid_after:
        return "is not valid yet, by this machine's clock"
    if time.time() >= certificate.valid_before:
        return "has expired"
    principals = [p.decode(errors="replace") for p in certificate.valid_principals]
    if principals and not any(_matches(name, p) for p in principals):
        return f"is for {', '.join(principals)}, not {name}"
    return None
