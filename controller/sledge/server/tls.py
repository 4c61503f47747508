"""Serve TLS with a certificate that may be renewed while the server runs."""

import logging
import ssl
from pathlib import Path

from sledge.errors import InputError

log = logging.getLogger(__name__)


class RenewableCertificate:
    """Gives each new connection the certificate that the files hold now, or the last usable one."""

    def __init__(self, certificate: Path, key: Path | None) -> None:
        self._certificate, self._key = certificate, key
        self._version = self._read_version()
        self.context = self._latest = self._load()
        """The context to listen with."""
        self.context.sni_callback = self._choose  # also called for a client that names no server

    def _choose(self, connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        if (version := self._read_version()) != self._version:
            self._version = version
            try:
                self._latest = self._load()
                log.info("%s: the renewed certificate is in use", self._certificate)
            except InputError as error:  # a renewal may have replaced only one file so far
                log.warning("%s. The last usable certificate stays in use", error)
        connection.context = self._latest

    def _read_version(self) -> object:
        """A value that changes when either file's content or permissions do."""
        try:
            files = [path.stat() for path in (self._certificate, self._key) if path]
        except OSError:
            return None
        return [(each.st_ino, each.st_size, each.st_ctime_ns) for each in files]

    def _load(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            # The empty password turns a prompt, which no one would answer, into an error.
            context.load_cert_chain(self._certificate, self._key, password="")
        except OSError as error:
            raise InputError(
                f"{self._certificate}: cannot be used for TLS: {error.strerror}. "
                "Give a PEM certificate and its key, without a passphrase"
            ) from None
        return context
