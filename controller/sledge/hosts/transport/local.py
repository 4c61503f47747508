"""The pipe to a command on this machine, for `host: local`."""

import contextlib
import os
import subprocess
import tempfile
import threading
from collections.abc import Mapping, Sequence

from sledge.errors import HostError


class LocalPipe:
    """The standard streams of a child process."""

    def __init__(self, argv: Sequence[str], variables: Mapping[str, str]) -> None:
        inherited = {key: value for key, value in os.environ.items() if key != "SSH_CONNECTION"}
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        self._closing = threading.Lock()
        try:
            # In a session of its own, so that it survives Ctrl-C and can carry out the rollback.
            self._process = subprocess.Popen(
                argv,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                start_new_session=True,
                env={**inherited, **variables},
            )
        except OSError as error:
            self._errors.close()
            raise HostError(f"{argv[0]} did not start: {error.strerror}") from None

    def read(self) -> bytes:
        assert self._process.stdout
        if not (chunk := os.read(self._process.stdout.fileno(), 65536)):
            self._process.stdout.close()
        return chunk

    def write(self, data: bytes) -> None:
        assert self._process.stdin
        try:
            self._process.stdin.write(data)
            self._process.stdin.flush()
        except ValueError:
            raise BrokenPipeError from None

    def stderr(self) -> str:
        with self._closing:
            if self._errors.closed:
                return ""
            self._errors.seek(0)
            return self._errors.read()[-2000:].decode(errors="replace")

    def close(self) -> None:
        assert self._process.stdin
        with self._closing:
            self._process.kill()
            self._process.wait()
            self._errors.close()
            with contextlib.suppress(OSError):
                self._process.stdin.close()
