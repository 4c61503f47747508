"""A Docker engine in a network namespace, and a registry. Neither touches the machine's own."""

import io
import json
import subprocess
import tarfile
from contextlib import ExitStack, contextmanager

from tests.rigs.docker import busybox_archive
from tests.rigs.waiting import eventually

REGISTRY = "127.0.0.1:5000"
USER, PASSWORD = "lab", "not-a-secret"
_HTPASSWD = "$2y$04$FMkbxWMohH2siOCOf9OLcuIL1lUSYMyxz.UkIiJahkq2zpehIipdu"
"""PASSWORD, hashed by bcrypt at its lowest cost."""


def inside(netns, *argv, **options):
    """Run a program in a network namespace."""
    command = ["nsenter", f"--net=/run/netns/{netns}", *map(str, argv)]
    return subprocess.run(command, capture_output=True, text=True, **{"check": True} | options)


@contextmanager
def _daemon(log, *argv):
    with log.open("w") as output, subprocess.Popen(argv, stdout=output, stderr=output) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def engine_in(netns, folder, **settings):
    """Gives the address of an engine that publishes its ports in the namespace."""
    (folder / "daemon.json").write_text(json.dumps({"shutdown-timeout": 1, **settings}))
    address, log = f"unix://{folder}/docker.sock", folder / "dockerd.log"
    # With /run hidden, it starts a containerd of its own and shares nothing with the machine's.
    apart = ["nsenter", f"--net=/run/netns/{netns}", "unshare", "--mount", "sh", "-c"]
    apart += ['mount -t tmpfs tmpfs /run && exec "$@"', "sh"]
    folders = [f"--config-file={folder}/daemon.json", f"--data-root={folder}/docker"]
    with _daemon(log, *apart, "dockerd", "-H", address, *folders) as daemon:

        def answers():
            assert daemon.poll() is None, log.read_text()
            return "API listen on" in log.read_text()

        eventually(answers, 120)
        yield address


class Registry:
    """Docker's own registry at REGISTRY in a namespace. It asks for USER and PASSWORD."""

    def __init__(self, netns, folder):
        self._netns, self._folder = netns, folder
        self._running = ExitStack()

    def __enter__(self):
        folder, log = self._folder, self._folder / "registry.log"
        (folder / "htpasswd").write_text(f"{USER}:{_HTPASSWD}\n")
        settings = {
            "version": 0.1,
            "storage": {"filesystem": {"rootdirectory": str(folder / "registry")}},
            "http": {"addr": REGISTRY},
            "auth": {"htpasswd": {"realm": "lab", "path": str(folder / "htpasswd")}},
        }
        (folder / "registry.yml").write_text(json.dumps(settings))
        serve = ["docker-registry", "serve", str(folder / "registry.yml")]
        self._running.enter_context(
            _daemon(log, "nsenter", f"--net=/run/netns/{self._netns}", *serve)
        )
        eventually(lambda: "listening on" in log.read_text())
        return self

    def __exit__(self, *_):
        self._running.close()

    def push(self, client, name, files=(), changes=()):
        """Push busybox with `files` added, and leave no copy in the engine. Returns the digest."""
        archive = io.BytesIO(busybox_archive())
        with tarfile.open(fileobj=archive, mode="a") as tar:
            for path, content in dict(files).items():
                member = tarfile.TarInfo(path)
                member.size = len(content)
                tar.addfile(member, io.BytesIO(content))
        repository, _, tag = f"{REGISTRY}/{name}".rpartition(":")
        client.api.import_image_from_data(archive.getvalue(), repository, tag, list(changes))
        login = {"username": USER, "password": PASSWORD}
        events = [*client.api.push(repository, tag, True, login, decode=True)]
        client.api.remove_image(f"{repository}:{tag}")
        [digest] = [each["aux"]["Digest"] for each in events if "aux" in each]
        return digest
