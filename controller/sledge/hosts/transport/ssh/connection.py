"""One SSH connection: exchange keys, check the host key, log in, and open channels."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, cast

import paramiko
from paramiko.common import MSG_CHANNEL_DATA, OPEN_FAILED_ADMINISTRATIVELY_PROHIBITED
from paramiko.kex_curve25519 import KexCurve25519
from paramiko.packet import Packetizer
from paramiko.ssh_exception import IncompatiblePeer

from sledge.errors import HostError
from sledge.hosts.transport.endpoint import LoginRefusedError
from sledge.hosts.transport.ssh.config import HostConfig
from sledge.hosts.transport.ssh.deadline import Deadline
from sledge.hosts.transport.ssh.keyring import Keyring
from sledge.hosts.transport.ssh.keys import CERTIFICATE, PublicKey
from sledge.hosts.transport.ssh.known_hosts import KnownHost
from sledge.hosts.transport.ssh.sockets import CONNECTION_ERRORS, SshSocket
from sledge.hosts.transport.ssh.tcp import DroppedBeforeLoginError

FASTEST_KEX = ("curve25519-sha256", "curve25519-sha256@libssh.org")
CIPHERS = ("aes128-gcm@openssh.com", "aes256-gcm@openssh.com", "aes128-ctr", "aes256-ctr")
KEEPALIVE_AFTER_SECONDS = 1.0

# paramiko logs a traceback for each failure that it also raises.
_log = logging.getLogger(f"{__name__}.paramiko")
_log.addHandler(logging.NullHandler())
_log.propagate = False


class _Packetizer(Packetizer):
    def start_handshake(self, timeout: float) -> None:
        """Skip paramiko's handshake timer, which outlives a failed login and delays our exit."""


class _Transport(paramiko.Transport):
    """paramiko's transport, with three corrections for which it has no documented interface.

    They rely on its internals, so pyproject.toml pins its minor version.
    """

    host_key_algorithms: Sequence[str] = ()

    # paramiko knows this exchange only by its early name, which hardened hosts often leave out.
    _kex_info = cast(Any, paramiko.Transport)._kex_info | {"curve25519-sha256": KexCurve25519}

    @property
    def preferred_keys(self) -> Sequence[str]:
        # paramiko always ranks certificates last, so a host would never present one.
        return self.host_key_algorithms

    def _send_message(self, data: paramiko.Message) -> None:
        # paramiko lets a channel's close overtake data that another thread is sending on it. sshd
        # then ends the whole connection, and with a gateway's, that of every host behind it.
        if (packet := data.asbytes())[0] == MSG_CHANNEL_DATA:
            number, channels = int.from_bytes(packet[1:5]), cast(Any, self)._channels.values()
            if not any(each.remote_chanid == number and not each.closed for each in channels):
                return
        cast(Any, super())._send_message(data)


class SshConnection:
    """A connection to one sshd. Call `log_in` first, then `run` or `forward`."""

    def __init__(self, sock: SshSocket, config: HostConfig) -> None:
        self._socket = sock
        self._config = config
        self._transport = _Transport(cast(Any, sock), packetizer_class=_Packetizer)
        self._transport.set_log_channel(_log.name)

    def log_in(self, deadline: Deadline) -> None:
        with self._step(deadline, "finish the login", "Check that its sshd is healthy"):
            known = KnownHost(self._config)
            self._exchange_keys(known, deadline)
            key = self._transport.get_remote_server_key()
            certificate = PublicKey(key.public_blob.key_blob) if key.public_blob else None
            known.verify(PublicKey(key.asbytes()), certificate)
            self._authenticate(Keyring(self._config, deadline))

    def run(self, command: bytes, deadline: Deadline) -> paramiko.Channel:
        with self._step(deadline, "start the command", "Check its load and its login scripts"):
            try:
                channel = self._transport.open_session()
            except paramiko.ChannelException:
                raise HostError(
                    "it accepted the login but allows no session. Set its MaxSessions to 1 or more."
                ) from None
            channel.exec_command(command)
            return channel

    def forward(self, to: HostConfig, deadline: Deadline) -> SshSocket:
        """Open a tunnel to another host. A failure leaves this connection up for other users."""
        try:
            channel = self._transport.open_channel(
                "direct-tcpip", (to.hostname, to.port), ("127.0.0.1", 0), timeout=deadline.left
            )
        except CONNECTION_ERRORS as error:
            if not self._transport.is_active():
                raise DroppedBeforeLoginError(
                    "it dropped the connection. Check its sshd's log."
                ) from None
            if deadline.passed:
                raise deadline.missed(
                    f"it did not reach {to.address}", "Check that both are up"
                ) from None
            if getattr(error, "code", None) == OPEN_FAILED_ADMINISTRATIVELY_PROHIBITED:
                raise HostError(
                    f"it may not forward to {to.address}. "
                    "Allow that with AllowTcpForwarding and PermitOpen in its sshd_config."
                ) from None
            raise HostError(
                f"it cannot connect to {to.address}. "
                "Check that this host is up, and that the gateway knows it by that name."
            ) from None
        return SshSocket(channel, deadline.seconds)

    def is_alive(self, deadline: Deadline) -> bool:
        """Check an idle connection with a keepalive: a reboot or a NAT can drop it silently."""
        if time.monotonic() - self._socket.last_received > KEEPALIVE_AFTER_SECONDS:
            with Deadline(deadline.left / 2).enforced(self.close), suppress(*CONNECTION_ERRORS):
                self._transport.global_request("keepalive@openssh.com")
        return self._transport.is_active()

    def close(self) -> None:
        self._socket.close()
        if self._transport.is_alive():
            self._transport.join(1)

    @contextmanager
    def _step(self, deadline: Deadline, goal: str, remedy: str) -> Iterator[None]:
        """Run a step within the deadline. On failure, close the connection and raise HostError."""
        try:
            with deadline.enforced(self._socket.close):
                yield
        except BaseException as error:
            late = deadline.passed
            self.close()
            if not isinstance(error, Exception):
                raise
            if late:
                raise deadline.missed(f"{self._config.address} did not {goal}", remedy) from None
            if isinstance(error, HostError):
                raise
            # Any exception: paramiko passes on whatever its parsers raise on a bad packet.
            raise HostError(
                f"{self._config.address} did not {goal} ({str(error) or 'connection lost'}). "
                "See its sshd's log."
            ) from error

    def _exchange_keys(self, known: KnownHost, deadline: Deadline) -> None:
        transport = self._transport
        options = transport.get_security_options()
        options.kex = tuple(dict.fromkeys([*FASTEST_KEX, *options.kex]))
        options.ciphers = CIPHERS
        plain = [name for name in options.key_types if not name.endswith(CERTIFICATE)]
        transport.host_key_algorithms = known.prefer(plain)
        transport.banner_timeout = transport.auth_timeout = deadline.seconds
        try:
            transport.start_client()
        except IncompatiblePeer as error:
            raise HostError(
                f"its sshd shares no algorithm with sledge ({error}). "
                "Upgrade it, or restore the default algorithms in its sshd_config."
            ) from None
        except CONNECTION_ERRORS:
            if transport.remote_version:
                raise
            self._socket.close()
            raise self._socket.banner_error() or DroppedBeforeLoginError(
                f"{self._config.address} keeps closing the connection before the login. "
                "Check that it is an sshd that admits this machine, and raise its MaxStartups. "
                "After failed logins, OpenSSH 9.8 and later also block an address for up to ten "
                "minutes (PerSourcePenalties): mend the key, and wait."
            ) from None

    def _authenticate(self, keyring: Keyring) -> None:
        wanted: Sequence[str] = ["publickey"]
        for identity in keyring:
            try:
                wanted = self._transport.auth_publickey(self._config.user, identity)
            except paramiko.BadAuthenticationType as error:
                wanted = error.allowed_types
            except CONNECTION_ERRORS:
                if not self._transport.is_active():
                    raise LoginRefusedError(
                        f"it hung up during the login: {keyring.explain_refusal()} If its "
                        "MaxAuthTries ran out, name the right key in ssh.identity_file."
                    ) from None
            if self._transport.is_authenticated():
                return
            if "publickey" not in wanted:
                raise LoginRefusedError(
                    f"it asks for {' or '.join(wanted)}, and sledge logs in with keys only. "
                    f"Let {self._config.user} log in there with a key alone."
                )
        raise LoginRefusedError(keyring.explain_refusal())
