"""Keep what `ssh -G` printed for a host, until ssh or one of its configuration files changes.

Starting ssh for each host would be a seventh of a short command's CPU. Nothing is kept if the
answer could depend on more than those files, or if there is any doubt about which files they are.
"""

import hashlib
import os
import pwd
import re
import shutil
import socket
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from glob import glob
from pathlib import Path

from sledge.hosts.helper import disk
from sledge.hosts.transport.backend import state_dir

_SYSTEM_FOLDER = "/etc/ssh"
_CHANGEABLE = re.compile(r"match|canonicalize|\$", re.IGNORECASE)
"""Settings that may run a command, ask DNS or read a variable."""
_PLAIN_INCLUDE = re.compile(r"\s*include[\s=]+([\w\s./*~-]+)", re.IGNORECASE)
_FILE_READ = re.compile(r"^debug1: Reading configuration data (.*?)\r?$", re.MULTILINE)


class CachedConfig:
    """The entry for one list of ssh's arguments. Make it before ssh runs."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self._file = state_dir() / "ssh" / _digest(arguments)
        self._sources: dict[str, object] = {}
        self._key = ""
        with suppress(OSError, KeyError, ValueError):
            account = pwd.getpwuid(os.getuid())
            self._homes = sorted({account.pw_dir, os.path.expanduser("~")})
            usual = f"{account.pw_dir}/.ssh/config", f"{_SYSTEM_FOLDER}/ssh_config"
            for path in arguments[1:2] if arguments[0] == "-F" else filter(os.path.exists, usual):
                self._add_source(path)
            program = _stamp(_find_ssh(os.environ.get("PATH")))
            self._key = _digest(
                (self._sources, self._homes, program, account, socket.gethostname())
            )

    def read(self) -> str | None:
        with suppress(OSError), open(self._file, "rb") as stream:
            key, _, output = os.fsdecode(stream.read()).partition("\n")
            # It names commands to run, so nobody else may have written it.
            status = os.fstat(stream.fileno())
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                return output if key == _digest((self._key, output)) else None
        return None

    def write(self, output: str, log: str) -> None:
        """`log` is what `ssh -v` said. It shows whether we found all the files that it read."""
        files = set(_FILE_READ.findall(log))
        if self._key and files and files <= self._sources.keys():
            with suppress(OSError, UnicodeError):
                disk.write(self._file, f"{_digest((self._key, output))}\n{output}")

    def _add_source(self, path: str) -> None:
        """Note a file and all that it may include. ValueError means that nothing may be kept."""
        if path in self._sources:
            return
        stamp = _stamp(path)
        text = Path(path).read_text("utf-8", errors="replace")
        self._sources[path] = stamp, text
        for line in (each for each in text.split("\n") if not each.lstrip().startswith("#")):
            include = _PLAIN_INCLUDE.fullmatch(line)
            if _CHANGEABLE.search(line) or ("include" in line.lower() and not include):
                raise ValueError(line)
            for pattern in include[1].split() if include else ():
                for included in self._files_named_by(pattern):
                    self._add_source(included)

    def _files_named_by(self, pattern: str) -> list[str]:
        """Under every folder that ssh might start from, since one file too many does no harm."""
        if pattern.startswith("~/"):
            patterns = [home + pattern[1:] for home in self._homes]
        else:
            folders = _SYSTEM_FOLDER, *(f"{home}/.ssh" for home in self._homes)
            patterns = [os.path.join(folder, os.path.expanduser(pattern)) for folder in folders]
        return sorted({path for each in patterns for path in glob(each)})


@cache
def _find_ssh(search_path: str | None) -> str:
    return shutil.which("ssh", path=search_path) or ""


def _stamp(path: str) -> tuple[int, int]:
    """Differs once a file has been replaced or edited, or has another owner or mode."""
    if not os.path.isfile(path):  # reading a pipe would wait, and leave ssh nothing to read
        raise ValueError(path)
    status = os.stat(path)
    return status.st_ino, status.st_ctime_ns


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()
