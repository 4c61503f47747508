"""Read what a unit has logged since the last look, for `logs --follow`.

The controller keeps a *cursor* for each unit and sends it back, so following goes on over a new
connection. Only whole lines are given out, because half a secret could not be blanked.
"""

from __future__ import annotations

import contextlib
import io
import json
from collections.abc import Callable, Iterator
from pathlib import Path

from sledge.hosts.helper import containers, disk, records
from sledge.hosts.helper.redaction import redact
from sledge.hosts.helper.system import Json, System

_ANCHOR_BYTES = 512
_RECENT_FRAMES = 200
_START: Json = {"offset": 0, "anchor": "", "trimmed_at": None}


def _answer(
    cursor: Json | None, text: str = "", restarted: bool = False, gap: bool = False
) -> Json:
    return {"cursor": cursor, "text": text, "restarted": restarted, "gap": gap}


def of_process(system: System, folder: Path, cursor: Json | None, lines: int | None) -> Json:
    """Read a process's new lines. With no cursor, read the last `lines` lines, or all.

    The cursor holds an offset, and the bytes before it as an *anchor*. Once the log has been
    trimmed, the anchor shows where to go on in `log.1`.
    """
    state, secrets = system.state(folder), records.settings(records.read(folder)).get("secrets")
    if not (state.id and isinstance(secrets, list)):  # without its record, nothing can be blanked
        return _answer(cursor)
    restarted = bool(cursor and cursor["run"] != state.id)
    trimmed_at = _modified(folder / "log.1")
    place = _START if restarted else cursor or _START
    offset, anchor = place["offset"], bytes.fromhex(place["anchor"])
    base, start, earlier, gap = offset - len(anchor), len(anchor), b"", False
    content = disk.read(folder / "log", base) or b""
    if trimmed_at != place["trimmed_at"] or not content.startswith(anchor):
        base, content = 0, disk.read(folder / "log") or b""
        if anchor and state.alive and len(content) >= disk.TRIM_BYTES:
            return _answer(cursor)  # it has been copied, and is about to be cut back
        earlier, gap = _unread(disk.read(folder / "log.1") or b"", offset, anchor)
        start = content.find(b"\n") + 1 if trimmed_at else 0  # a trim keeps the first line
    if (system.state(folder).id, _modified(folder / "log.1")) != (state.id, trimmed_at):
        return _answer(cursor)  # it changed while we read

    end = max(start, _whole_lines(content)) if state.alive else len(content)
    if earlier and end == start and state.alive and _whole_lines(earlier) < len(earlier):
        return _answer(cursor)  # the trim has cut a line, whose rest is yet to come
    text = redact((earlier + content[start:end]).decode(errors="replace"), secrets)
    moved = {
        "run": state.id,
        "trimmed_at": trimmed_at,
        "offset": base + end,
        "anchor": content[max(0, end - _ANCHOR_BYTES) : end].hex(),
    }
    return _answer(moved, text if cursor else _last(text, lines), restarted, gap and bool(cursor))


def _unread(older: bytes, offset: int, anchor: bytes) -> tuple[bytes, bool]:
    """The part of `log.1` that follows the anchor, and whether lines before it are lost."""
    if anchor and (found := older.rfind(anchor, 0, offset)) >= 0:
        return older[found + len(anchor) :], False
    return older.partition(b"\n")[2], True


def of_container(system: System, container: str, cursor: Json | None, lines: int | None) -> Json:
    """Read a container's new lines. The cursor holds the timestamp of the last line returned."""
    if (body := _get(system, f"/containers/{container}/json")) is None:
        return _answer(cursor)
    details = json.loads(body)
    run = f"{details['Id']} {details['State']['StartedAt']}"
    restarted = bool(cursor and cursor["stamp"] and cursor["run"] != run)
    stamp = cursor["stamp"] if cursor and not restarted else ""
    # Docker reads a whole log to find a time in it, and only its end for a number of lines.
    for tail in (_RECENT_FRAMES, "all") if stamp else ("all",):
        query = f"stdout=1&stderr=1&timestamps=1&tail={tail}"
        frames = list(_frames(_get(system, f"/containers/{details['Id']}/logs?{query}") or b""))
        known = [index for index, (each, _) in enumerate(frames) if each == stamp]
        if known:
            break
    gap = bool(stamp and frames and not known)
    frames = frames[known[-1] + 1 :] if known else [each for each in frames if each[0] > stamp]
    # A long line comes in several frames, and the first that is kept may not be its first.
    while gap and frames and not frames.pop(0)[1].endswith(b"\n"):
        pass
    while frames and details["State"]["Status"] == "running" and frames[-1][1][-1:] != b"\n":
        frames.pop()
    text = b"".join(line for _, line in frames).decode(errors="replace")
    text = redact(text, containers.secrets(details))
    moved = {"run": run, "stamp": frames[-1][0] if frames else stamp}
    return _answer(moved, text if cursor else _last(text, lines), restarted, gap)


def _get(system: System, path: str) -> bytes | None:
    status, body = system.docker("GET", path, "", patient=False)
    return body if status == 200 else None


def _frames(body: bytes) -> Iterator[tuple[str, bytes]]:
    for _stream, frame in docker_frames(io.BytesIO(body).read):
        stamp, _, line = frame.partition(b" ")
        yield stamp.decode(), line


def docker_frames(read: Callable[[int], bytes]) -> Iterator[tuple[int, bytes]]:
    """The stream and content of each frame of a container's output."""
    while len(header := read(8)) == 8:
        yield header[0], read(int.from_bytes(header[4:], "big"))


def _whole_lines(content: bytes) -> int:
    return max(content.rfind(b"\n"), content.rfind(b"\r")) + 1


def _last(text: str, lines: int | None) -> str:
    return text if lines is None else "".join(text.splitlines(keepends=True)[-lines:])


def _modified(path: Path) -> int | None:
    with contextlib.suppress(OSError):
        return path.stat().st_mtime_ns
    return None
