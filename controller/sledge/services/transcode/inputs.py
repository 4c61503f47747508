"""Work out how ffmpeg reads an input from inside its container, and how it repeats it.

ffmpeg's own `-stream_loop` seeks back to the start. That fails for a raw H.264 stream, a DASH
manifest or a web server without ranges, and ffmpeg then exits after one pass. Such inputs are
opened anew for each pass instead, by the concat demuxer.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import PurePosixPath
from typing import Literal
from urllib.parse import urlsplit

from sledge.services.transcode.settings import FRAME_RATE

Repeat = Literal["seek", "reopen"] | None
"""How an input is repeated: by seeking, by reopening where seeking may fail, or not at all."""

PATTERN_SECONDS = 10
"""The length of the test pattern, for a slice that runs once."""
PLAYLIST_SUFFIXES = frozenset({".m3u8", ".m3u", ".mpd"})
_SEEKABLE_SUFFIXES = frozenset(
    {".avi", ".flv", ".gif", ".ivf", ".jpg", ".mkv", ".mov", ".mp4", ".mpg", ".mxf", ".png"}
    | {".ts", ".webm", ".y4m"}
)
_WEB = ("http", "https")
_LIST_LENGTH, _LIST_DEPTH = 32, 6


@dataclass(frozen=True)
class Input:
    """ffmpeg's input options, and what its container needs for them."""

    options: tuple[str, ...]
    mounts: Mapping[str, str] = field(default_factory=dict)
    files: Mapping[str, str] = field(default_factory=dict)
    network: bool | Literal["host"] = False


def generated(size: str, once: bool) -> Input:
    """The input that generates ffmpeg's test pattern."""
    length = f":duration={PATTERN_SECONDS}" if once else ""
    return Input(("-f", "lavfi", "-i", f"testsrc2=size={size}:rate={FRAME_RATE}{length}"))


def read(source: str, repeat: Repeat, *, host_network: bool) -> Input:
    """The input that reads `source`, which is a path on the node or a URL."""
    if source.startswith("/"):
        return _file(PurePosixPath(source), source, repeat)
    url = Url.of(source)
    network: bool | Literal["host"] = "host" if host_network or url.is_loopback else True
    if repeat == "reopen" and url.scheme in _WEB and url.suffix != ".m3u8":
        return _reopened(source, {}, network)
    return Input(_opened(source, repeat), network=network)


def _file(path: PurePosixPath, as_written: str, repeat: Repeat) -> Input:
    if path.suffix.lower() in PLAYLIST_SUFFIXES:  # its segments lie beside it
        inside, mounts = f"/input/{path.name}", {str(path.parent): "/input"}
    else:
        inside = f"/input{path.suffix}"
        mounts = {as_written: inside}
    if repeat == "reopen" and path.suffix.lower() not in _SEEKABLE_SUFFIXES:
        return _reopened(f"file:{inside}", mounts, network=False)
    return Input(_opened(inside, repeat), mounts)


def _opened(source: str, repeat: Repeat) -> tuple[str, ...]:
    return ("-stream_loop", "-1", "-i", source) if repeat else ("-i", source)


def _reopened(url: str, mounts: Mapping[str, str], network: bool | Literal["host"]) -> Input:
    """Repeat an input with the concat demuxer.

    That cannot loop, so it is given nested lists that name the input a billion times.
    """
    entries = ["file '{}'\n".format(url.replace("'", r"'\''"))]
    entries += [f"file {n}.ffconcat\noption safe 0\n" * _LIST_LENGTH for n in range(_LIST_DEPTH)]
    files = {f"/loop/{n}.ffconcat": f"ffconcat version 1.0\n{e}" for n, e in enumerate(entries)}
    options = (
        *("-protocol_whitelist", "file,crypto,data,http,https,httpproxy,tcp,tls"),
        *("-f", "concat", "-safe", "0", "-i", f"/loop/{_LIST_DEPTH}.ffconcat"),
    )
    return Input(options, mounts, files, network)


@dataclass(frozen=True)
class Url:
    """The parts of an input's URL that decide how it is read, in lower case."""

    scheme: str
    host: str = ""
    suffix: str = ""

    @classmethod
    def of(cls, text: str) -> "Url":
        try:
            parts = urlsplit(text.lower())
        except ValueError:  # ffmpeg will say what is wrong with it
            return cls(text.partition(":")[0])
        return cls(parts.scheme, parts.hostname or "", PurePosixPath(parts.path).suffix)

    @property
    def is_loopback(self) -> bool:
        """Whether the URL points to the machine that opens it. http://0.0.0.0 does too."""
        try:
            address = ip_address(self.host)
        except ValueError:
            return self.host.rpartition(".")[2] == "localhost"
        return address.is_loopback or (address.is_unspecified and self.scheme in _WEB)
