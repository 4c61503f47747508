"""A real sshd of one's own on loopback, with its keys and its client's set-up in one folder."""

import os
import pwd
import shlex
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

import psutil
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

from tests.rigs.leftovers import markers

SSHD = "/usr/sbin/sshd"
GUEST, GUEST_ID = "sledge-guest", 61234
SUDO_RULES = {
    "plain": "",
    "sudo": f"{GUEST} ALL=(ALL) NOPASSWD: ALL",
    "sudo-password": f"{GUEST} ALL=(ALL) ALL",
}

Login = Literal["plain", "sudo", "sudo-password"]


def unavailable(*, root: bool = False) -> str | None:
    """Why the rig cannot run here, if it cannot. `netns` and `login` need root."""
    if not os.path.exists(SSHD):
        return f"{SSHD} is not installed"
    if root and subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        return "needs root, with the right to make namespaces"
    return None


class Sshd:
    """With `ssh -F sshd.config`, any alias that matches `lab*` reaches it.

    `options` are extra sshd_config settings. With `netns`, sessions run in that network namespace.
    With `login`, they belong to an unprivileged user whose login shell is `shell`. That user exists
    only in the sshd's mount namespace, where it can reach `folder` and run `sys.executable`.
    """

    def __init__(
        self,
        folder: str | Path,
        options: Mapping[str, object] | None = None,
        netns: str | None = None,
        login: Login | None = None,
        shell: str = "/bin/sh",
    ) -> None:
        self.folder = Path(folder).resolve()
        self.home = self.folder / "home"
        self.config = self.folder / "ssh_config"
        self.known_hosts = self.folder / "known_hosts"
        self.identity_file = self.folder / "client_key"
        self.authorized_keys = self.folder / "authorized_keys"
        self.host_key = self.folder / "host_key"
        self.log = self.folder / "sshd.log"
        self.user = GUEST if login else pwd.getpwuid(os.getuid()).pw_name
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port: int = probe.getsockname()[1]

        self._netns = netns
        self._processes: list[subprocess.Popen[bytes]] = []
        self._inetd: tuple[socket.socket, threading.Thread] | None = None
        self._command = [SSHD, "-f", str(self.folder / "sshd_config"), "-E", str(self.log)]

        self.home.mkdir(parents=True, exist_ok=True)
        self.authorized_keys.write_text(_make_key(self.identity_file))
        self.known_hosts.write_text(f"[127.0.0.1]:{self.port} {_make_key(self.host_key)}")
        self._write_configs(options or {}, login)
        if login:
            self._command[:0] = self._make_guest(login, shell)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        if os.getuid() == 0:
            # Run as root, sshd insists on this empty directory, which its service would make.
            os.makedirs("/run/sshd", mode=0o755, exist_ok=True)
        self.log.touch()
        if self._netns:
            listener = socket.create_server(("127.0.0.1", self.port))
            thread = threading.Thread(target=self._serve_in_netns, args=[listener], daemon=True)
            thread.start()
            self._inetd = listener, thread
        else:
            self._start_daemon()

    def stop(self) -> None:
        """Cut every connection. Commands see their input end, and detached processes live on."""
        if self._inetd:
            listener, thread = self._inetd
            listener.shutdown(socket.SHUT_RDWR)
            thread.join(60)
            listener.close()
            self._inetd = None
        while self._processes:
            _kill_with_connections(self._processes.pop())

    def _start_daemon(self) -> None:
        logged = self.log.stat().st_size
        with self.log.open("ab") as log:
            daemon = subprocess.Popen(
                [*self._command, "-D"], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self._processes.append(daemon)
        give_up = time.monotonic() + 30
        # The log tells when it is ready: a trial connection would count against MaxStartups.
        while b"Server listening" not in self.log.read_bytes()[logged:]:
            if daemon.poll() is not None or time.monotonic() > give_up:
                self.stop()
                raise RuntimeError(f"sshd did not start: {self.log.read_text()}")
            time.sleep(0.005)

    def _serve_in_netns(self, listener: socket.socket) -> None:
        """As inetd does, so that the port is on the machine's loopback and the sshd is not."""
        command = ["nsenter", f"--net=/run/netns/{self._netns}", *self._command, "-i"]
        while True:
            try:
                connection, _ = listener.accept()
            except OSError:
                return
            with connection, self.log.open("ab") as log:
                self._processes = [p for p in self._processes if p.poll() is None]
                stream = connection.fileno()
                sshd = subprocess.Popen(command, stdin=stream, stdout=stream, stderr=log)
                self._processes.append(sshd)

    def _write_configs(self, options: Mapping[str, object], login: Login | None) -> None:
        settings: dict[str, object] = {
            "ListenAddress": f"127.0.0.1:{self.port}",
            "HostKey": f'"{self.host_key}"',
            "AuthorizedKeysFile": f'"{self.authorized_keys}"',
            "PidFile": "none",
            "StrictModes": "no",
            "UsePAM": "no",
            "PasswordAuthentication": "no",
            "KbdInteractiveAuthentication": "no",
            "PermitUserRC": "no",
            "MaxStartups": 100,
        }
        if not login:
            # sshd starts a command in the account's real home, whatever HOME says.
            settings["ForceCommand"] = 'cd && eval "$SSH_ORIGINAL_COMMAND"'
        settings |= options
        passed_on = " ".join(f"{name}={value}" for name, value in markers().items())
        settings["SetEnv"] = f'"HOME={self.home}" {passed_on} {options.get("SetEnv", "")}'
        (self.folder / "sshd_config").write_text("".join(f"{k} {v}\n" for k, v in settings.items()))
        self.config.write_text(
            f"Host lab*\n"
            f"  HostName 127.0.0.1\n"
            f"  Port {self.port}\n"
            f"Host *\n"
            f"  User {self.user}\n"
            f'  IdentityFile "{self.identity_file}"\n'
            f"  IdentitiesOnly yes\n"
            f"  IdentityAgent none\n"
            f'  UserKnownHostsFile "{self.known_hosts}"\n'
            f"  GlobalKnownHostsFile /dev/null\n"
            f"  BatchMode yes\n"
        )

    def _make_guest(self, login: Login, shell: str) -> list[str]:
        """Write the guest's account, and return a command prefix under which it exists."""
        private = {
            "passwd": Path("/etc/passwd").read_text()
            + f"{GUEST}:*:{GUEST_ID}:{GUEST_ID}::{self.home}:{shell}\n",
            "group": Path("/etc/group").read_text() + f"{GUEST}:*:{GUEST_ID}:\n",
            "sudoers": "Defaults !fqdn, !lecture, !syslog, timestamp_timeout=0\n"
            f"root ALL=(ALL) ALL\n{SUDO_RULES[login]}\n",
        }
        script = ["set -e", "umask 022"]
        for name, text in private.items():
            file = self.folder / name
            file.write_text(text)
            file.chmod(0o440 if name == "sudoers" else 0o644)
            if os.path.exists(f"/etc/{name}"):
                script.append(shlex.join(["mount", "--bind", str(file), f"/etc/{name}"]))
        self.folder.chmod(0o755)
        self.authorized_keys.chmod(0o644)
        os.chown(self.home, GUEST_ID, GUEST_ID)
        script += _expose({self.folder, Path(sys.prefix), Path(sys.base_prefix)})
        return ["unshare", "--mount", "sh", "-c", "\n".join([*script, 'exec "$@"']), "sh"]


def _expose(folders: set[Path]) -> list[str]:
    """Shell lines that cover each closed ancestor with an open one holding only these folders."""
    hold, cover, restore = [], {}, []
    for fd, folder in enumerate(sorted(f.resolve() for f in folders), start=3):
        if closed := [p for p in folder.parents if not p.stat().st_mode & 0o001]:
            path, ancestor = shlex.quote(str(folder)), shlex.quote(str(closed[-1]))
            hold.append(f"exec {fd}<{path}")
            cover[ancestor] = f"mount -t tmpfs -o mode=755 tmpfs {ancestor}"
            restore += [
                f"mkdir -p {path}",
                f"mount --no-canonicalize --bind /proc/self/fd/{fd} {path}",
                f"exec {fd}<&-",
            ]
    return [*hold, *cover.values(), *restore]


def _make_key(file: Path) -> str:
    key = Ed25519PrivateKey.generate()
    file.touch(mode=0o600)
    file.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()))
    public = key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode() + "\n"
    Path(f"{file}.pub").write_text(public)
    return public


def _kill_with_connections(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        _kill_sshd(psutil.Process(process.pid))
    process.wait(60)


def _kill_sshd(sshd: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        sshd.suspend()  # So that it forks no more while its children are listed.
        for child in sshd.children():
            with suppress(psutil.NoSuchProcess):
                if child.name().startswith("sshd"):
                    _kill_sshd(child)
        sshd.kill()
