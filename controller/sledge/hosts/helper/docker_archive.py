"""Read results through Docker, when a container has written files that this login may not read.

Docker gives a tar archive, which is turned into the records of `result_reader`.
"""

from __future__ import annotations

import shutil
import tarfile
from collections.abc import Generator, Iterator
from pathlib import Path

from sledge.hosts.helper import as_root, docker_socket
from sledge.hosts.helper.result_reader import BATCH_BYTES, MOST_DEPTH, Record
from sledge.hosts.helper.system import RefusedError, System


def walk(system: System, folder: Path) -> Generator[Record, None, None]:
    # Docker sends a sparse file's holes as zeros, so stop at more bytes than the disk holds.
    room = shutil.disk_usage(folder).used
    with as_root.container(system, folder) as container:
        request = f"GET /containers/{container}/archive?path=/results HTTP/1.0\r\n\r\n"
        status, connection, body = docker_socket.stream(request)
        with connection, body:
            if status != 200:
                raise RefusedError(f"Docker did not hand the results over: status {status}")
            try:
                with tarfile.open(
                    fileobj=body, mode="r|", encoding="utf-8", bufsize=1 << 16
                ) as tar:
                    tar.next()  # the folder itself
                    while member := tar.next():
                        # Or tarfile would keep every header in memory.
                        tar.members.clear()  # type: ignore[attr-defined]
                        if (room := room - member.size) < 0:
                            raise RefusedError(
                                f"{member.name!a} is a sparse file of {member.size} bytes, too "
                                "large to read through Docker. Make the results readable for all"
                            )
                        yield from _records(tar, member)
            except tarfile.TarError:
                raise RefusedError(
                    "the results changed while Docker read them. Try again"
                ) from None


def _records(tar: tarfile.TarFile, member: tarfile.TarInfo) -> Iterator[Record]:
    _top, *folders, name = member.name.split("/")
    place = [len(folders), name]
    if len(folders) > MOST_DEPTH:
        return
    if member.isdir() and len(folders) == MOST_DEPTH:
        yield ["skipped", *place, f"it lies more than {MOST_DEPTH} folders deep"], b""
    elif member.isdir():
        yield ["folder", *place, member.mtime], b""
    elif member.issym():
        yield ["link", *place, member.linkname], b""
    elif member.islnk():
        yield ["skipped", *place, f"it is another name of /{member.linkname}"], b""
    elif member.isreg() and (content := tar.extractfile(member)):
        yield ["file", *place, member.mtime, member.mode, member.size, member.size, None], b""
        for offset in range(0, member.size, BATCH_BYTES):
            data = content.read(BATCH_BYTES)
            yield ["data", offset, len(data)], data
        yield ["end", False], b""
    else:
        yield ["skipped", *place, "it is a FIFO" if member.isfifo() else "it is a device"], b""
