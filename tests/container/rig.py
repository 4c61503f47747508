"""What the tests of containers share, on the mock and in the real engine."""

import io
import re
import shutil
import subprocess
import sys
import tarfile

from sledge import MockLab, load_testbed
from tests.rigs import docker
from tests.rigs.cli import write_testbed
from tests.rigs.labs import asking

HOST = "server1.example"
SECRET = "hunter2hunter2"
IDLE = "trap exit TERM; sleep 600 & wait"


class Bench:
    """One node, whose login may use Docker and nothing else of root's."""

    def __init__(self, sshd, name, control):
        self.sshd, self.name, self.control = sshd, name, control
        self.workdir = sshd.home / "état, à moi"
        self.results = self.workdir / name / "a" / "results"

    def testbed(self, **slices):
        node = {"cluster": "d1", "host": "lab", "cores": 2, "reserved_cores": 0}
        file = write_testbed(
            self.sshd.folder / "lab.yaml",
            name=self.name,
            ssh={"config": self.sshd.config},
            nodes={"a": node | {"python": sys.executable, "workdir": self.workdir}},
            slices=slices,
        )
        return load_testbed(file)

    def container(self, name):
        [found] = (c for c in docker.containers(self.name) if c.labels["sledge.slice"] == name)
        return found

    def findings(self, testbed):
        return " ".join(f for unit in self.control.status(testbed).units for f in unit.findings)


def shell(script, cores=0.3, **keys):
    keys = {"image": docker.busybox_image(), "command": ["sh", "-c", script], **keys}
    return asking("container", cores, **keys)


def image_of(name, scripts, *programs):
    """An image with a shell, these scripts by path, and these programs of this machine."""
    if not docker.engine().images.list(name):
        archive = io.BytesIO()
        with tarfile.open(fileobj=archive, mode="w", dereference=True) as tar:
            tar.add(docker.BUSYBOX, "bin/sh")
            tar.add("/tmp", recursive=False)
            for program in map(shutil.which, programs):
                linked = subprocess.check_output(["ldd", program], text=True)
                for file in (program, *re.findall(r"(/\S+) \(", linked)):
                    tar.add(file)
            for path, text in scripts.items():
                script = tarfile.TarInfo(path)
                script.size, script.mode = len(text), 0o755
                tar.addfile(script, io.BytesIO(text.encode()))
        docker.engine().api.import_image_from_data(archive.getvalue(), name)
    return name


class Timed(MockLab):
    """A mock whose clock is set by the test."""

    def __init__(self, folder):
        self.seconds = 0
        super().__init__(folder, clock=lambda: 1_800_000_000 + self.seconds)


def job(cores=1, **keys):
    return asking("container", cores, **{"image": "lab/job:1", **keys})


def actions(plan):
    return {change.unit.name: change.action for change in plan.changes}


def results(mock):
    return sorted("/".join(file.parts[-2:]) for file in mock.folder.glob("a/*/results/*/*"))
