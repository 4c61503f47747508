"""Parse SSH public keys and certificates, and load private keys from their files."""

import hashlib
import threading
from base64 import b64decode, b64encode
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import paramiko
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from paramiko import Message

CERTIFICATE = "-cert-v01@openssh.com"
OPENSSH_HEADER = b"-----BEGIN OPENSSH PRIVATE KEY-----"
OPENSSH_MAGIC = b"openssh-key-v1\0"


@dataclass(frozen=True)
class PublicKey:
    """A public key or a certificate."""

    blob: bytes

    @classmethod
    def parse(cls, line: str) -> Self | None:
        """From `type base64 [comment]`, or None if the line is something else."""
        try:
            kind, encoded, *_ = line.split()
            blob = b64decode(encoded, validate=True)
        except ValueError:
            return None
        return cls(blob) if blob[4:].startswith(kind.encode()) else None

    @classmethod
    def of(cls, key: serialization.SSHPublicKeyTypes) -> Self:
        line = key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
        return cls(b64decode(line.split()[1]))

    @property
    def kind(self) -> str:
        return Message(self.blob).get_binary().decode(errors="replace")

    @property
    def line(self) -> str:
        return f"{self.kind} {b64encode(self.blob).decode()}"

    def certifies(self, key: "PublicKey") -> bool:
        # A certificate holds its type, a nonce, and then the key's fields.
        mine, theirs = Message(self.blob), Message(key.blob)
        if mine.get_binary() != theirs.get_binary() + CERTIFICATE.encode():
            return False
        mine.get_binary()
        return mine.get_remainder().startswith(theirs.get_remainder())

    def __str__(self) -> str:
        digest = b64encode(hashlib.sha256(self.blob).digest()).decode().rstrip("=")
        return f"{self.kind} SHA256:{digest}"


@dataclass(frozen=True)
class PrivateKey:
    """A private key that was read from a file, and can sign."""

    key: ed25519.Ed25519PrivateKey | ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey

    @property
    def public(self) -> PublicKey:
        return PublicKey.of(self.key.public_key())

    def sign(self, data: bytes, algorithm: str) -> bytes:
        if isinstance(self.key, rsa.RSAPrivateKey):
            signature = paramiko.RSAKey(key=self.key).sign_ssh_data(data, algorithm)
        elif isinstance(self.key, ec.EllipticCurvePrivateKey):
            pair = (self.key, self.key.public_key())
            signature = paramiko.ECDSAKey(vals=pair).sign_ssh_data(data)
        else:
            signature = Message()
            signature.add_string("ssh-ed25519")
            signature.add_string(self.key.sign(data))
        return signature.asbytes()


@dataclass(frozen=True)
class AgentOnlyKey:
    """A key file that we cannot sign with, such as an encrypted one. ssh-agent may hold its key."""

    why: str
    public: PublicKey | None


_loading = threading.Lock()


def load_key(content: bytes) -> PrivateKey | AgentOnlyKey:
    """Parse a key file. Logins that run in parallel share the result."""
    with _loading:
        return _load_key(content)


@lru_cache(maxsize=32)
def _load_key(content: bytes) -> PrivateKey | AgentOnlyKey:
    if public := PublicKey.parse(content.decode(errors="replace")):
        return AgentOnlyKey("is only a public key", public)
    openssh = OPENSSH_HEADER in content
    load = serialization.load_ssh_private_key if openssh else serialization.load_pem_private_key
    try:
        # Validating an RSA key takes up to half a second, and the key is the operator's own.
        key = load(content, None, unsafe_skip_rsa_key_validation=True)
    except TypeError:
        return AgentOnlyKey("has a passphrase", _public_half(content))
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if isinstance(key, ed25519.Ed25519PrivateKey | ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey):
        return PrivateKey(key)
    return AgentOnlyKey("is not an Ed25519, ECDSA or RSA key", _public_half(content))


def _public_half(content: bytes) -> PublicKey | None:
    """Read the public key from a private key file. OpenSSH's format leaves it unencrypted."""
    try:
        body = Message(b64decode(content.partition(OPENSSH_HEADER)[2].partition(b"-----")[0]))
    except ValueError:
        return None
    if body.get_bytes(len(OPENSSH_MAGIC)) != OPENSSH_MAGIC:
        return None
    for _ in ("cipher", "key derivation", "its options"):
        body.get_binary()
    body.get_int()
    return PublicKey(body.get_binary())
