"""The real Docker engine, and images with a real ffmpeg or a shell that need no registry."""

import io
import re
import subprocess
import tarfile
import zlib
from functools import cache
from pathlib import Path

import docker
import imageio_ffmpeg

BUSYBOX = Path("/bin/busybox")
"""The statically linked one, from the package busybox-static."""


@cache
def engine():
    return docker.from_env()


def unavailable():
    """Why no test can use Docker here, if none can."""
    try:
        engine().ping()
    except (docker.errors.DockerException, OSError) as error:
        return f"no Docker engine answers: {error}"
    return None


def ffmpeg_image():
    """The name of `ffmpeg_archive` as an image in the engine."""
    repository, tag = "sledge-test-ffmpeg", imageio_ffmpeg.__version__
    if not engine().images.list(f"{repository}:{tag}"):
        engine().api.import_image_from_data(ffmpeg_archive(), repository, tag)
    return f"{repository}:{tag}"


def ffmpeg_archive():
    """A tar of the ffmpeg that imageio-ffmpeg ships, with no shell."""
    binary = Path(imageio_ffmpeg.get_ffmpeg_exe())
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w", dereference=True) as tar:
        tar.add(binary, "usr/bin/ffmpeg")
        # Its codecs are linked in, but the C library is not.
        linked = subprocess.run(["ldd", binary], capture_output=True, text=True).stdout
        for library in re.findall(r"(/\S+) \(", linked):
            tar.add(library)
    return archive.getvalue()


def busybox_image(*changes):
    """The name of an image with a shell and the usual tools. `changes` are Dockerfile lines."""
    tag = f"{zlib.crc32(repr(changes).encode()):08x}"
    if not engine().images.list(f"sledge-test-busybox:{tag}"):
        data = busybox_archive()
        engine().api.import_image_from_data(data, "sledge-test-busybox", tag, list(changes))
    return f"sledge-test-busybox:{tag}"


def busybox_archive():
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w", dereference=True) as tar:
        tar.add(BUSYBOX, "bin/busybox")
        for tool in sorted(set(subprocess.check_output([BUSYBOX, "--list"], text=True).split())):
            if tool != "busybox":
                link = tarfile.TarInfo(f"bin/{tool}")
                link.type, link.linkname = tarfile.SYMTYPE, "busybox"
                tar.addfile(link)
    return archive.getvalue()


def containers(testbed):
    labels = {"label": f"sledge.testbed={testbed}"}
    return engine().containers.list(all=True, filters=labels, ignore_removed=True)


def remove_containers(testbed):
    for container in containers(testbed):
        container.remove(force=True)
