"""A real sshd in a network namespace of its own, as the host of edge1."""

import json
import subprocess
import sys
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from sledge import Controller
from tests.lte.lab import lab, node
from tests.rigs.sshd import Sshd


@dataclass
class Host:
    control: Controller
    sshd: Sshd
    netns: str
    name: str
    folder: Path
    lte: dict

    @property
    def workdir(self):
        return self.sshd.home / "données de travail"

    def testbed(self, slices=None, *radios, **lte):
        edge1 = node(
            *radios, cores=2, reserved_cores=0, workdir=self.workdir, python=sys.executable
        )
        environment = self.lte["environment"] | lte.get("environment", {})
        return lab(
            self.folder,
            slices,
            name=self.name,
            ssh={"config": self.sshd.config},
            nodes={"edge1": edge1},
            lte=self.lte | lte | {"environment": environment},
        )

    def run(self, *argv):
        """The output of a command in the host's network namespace."""
        command = ["nsenter", f"--net=/run/netns/{self.netns}", *argv]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def file(self, pattern):
        [path] = self.workdir.glob(f"*/edge1/{pattern}")
        return path

    def pids(self):
        """Of the programs that run in the units' folders, by unit."""
        pids = {}
        with suppress(FileNotFoundError):  # `serve` may be stopping a unit meanwhile
            for run in self.workdir.glob("*/edge1/units/*/.run.json"):
                pids[run.parent.name] = json.loads(run.read_text())["program"][0]
        return pids


@contextmanager
def host_with(programs, environment, folder, name, netns, login=None):
    lte = {key: Path(programs, key) for key in ("srsenb", "srsepc", "srsue")}
    with Sshd(folder / "sshd", netns=netns, login=login) as sshd, Controller() as control:
        host = Host(control, sshd, netns, name, folder, lte | {"environment": environment})
        try:
            yield host
        finally:
            control.destroy(host.testbed(), purge=True)
