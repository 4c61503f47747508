"""A testbed whose one node is the guest, and what root can see of its slices there."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.lte.lab import SUBSCRIBERS, VIRTUAL
from tests.rigs.cli import PROJECT, sledge, write_testbed
from tests.vm.guest import PATIENCE

STAND_INS = PROJECT / "tests/lte/stand_ins"
ORIGIN_PORT = 8000
ORIGIN_SERVICE = f"""
[Service]
ExecStart=python3 -m http.server --bind 127.0.0.1 -d /usr/share/common-licenses {ORIGIN_PORT}
[Install]
WantedBy=multi-user.target
"""

# Its programs are the LTE tests' stand-ins. They run as root through sudo, as the real ones do.
CELL = {"service": "lte", "demand": {"d1": 24}}


def cache(size="10 MB"):
    return {"service": "cache", "demand": {"d1": size}, "origin": f"http://127.0.0.1:{ORIGIN_PORT}"}


def transcoder(cores=0.3, size="160x90"):
    return {"service": "transcode", "demand": {"d1": cores}, "size": size, "codec": "mpeg4"}


class Lab:
    """Runs `sledge-ctl` and the playbook on this machine, against the guest's ordinary login."""

    def __init__(self, guest, folder):
        self.guest = guest
        self.file = folder / "testbed.yaml"
        self.declare({})

    def declare(self, slices, radio=VIRTUAL, **sections):
        """Write the testbed file."""
        node = {
            "cluster": "d1",
            "host": "guest",
            "cores": 1,
            "reserved_cores": 0,
            "storage": "1 GB",
            "radios": [radio],
            "collateral": {"lte": {"cores": 0.001, "idle_cores": 0.1}},
        }
        sections = {"lte": {"earfcn": 3400, "nat": True, "subscribers": SUBSCRIBERS}} | sections
        write_testbed(
            self.file,
            ssh={"config": self.guest.config, "timeout": 60},
            nodes={"edge1": node},
            slices=slices,
            **sections,
        )

    def sledge(self, command, *options, expect=0):
        return sledge(command, self.file, *options, expect=expect, timeout=PATIENCE)

    def apply(self, slices, **sections):
        """Declare the slices and apply them. All must be admitted. Returns the plan."""
        self.declare(slices, **sections)
        plan = self.sledge("apply", "--json").json
        assert all(each["admitted"] for each in plan["slices"].values()), plan
        return plan

    def checks(self, expect):
        """The checks of `doctor`, by name."""
        found = self.sledge("doctor", "--json", expect=expect).json
        return {check["name"]: check for check in found["checks"]}

    def metric(self, *names):
        """The value of the only series of each of these names, which may include labels."""
        text = self.sledge("metrics").out
        found = [re.findall(rf"(?m)^{re.escape(name)}\W.* (\S+)$", text) for name in names]
        assert all(len(values) == 1 for values in found), text
        return [float(value) for [value] in found]

    def run_playbook(self, **variables):
        """Returns the names of the tasks that changed something."""
        variables = {"sledge_scope_build": STAND_INS} | variables
        inventory = self.file.with_name("inventory.yml")
        inventory.write_text(self.sledge("inventory").out)
        done = subprocess.run(
            [
                Path(sys.executable).with_name("ansible-playbook"),
                *("-i", inventory, PROJECT / "playbooks/prepare.yml"),
                *(f"--extra-vars={name}={value}" for name, value in variables.items()),
            ],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            env=os.environ | {"ANSIBLE_HOME": str(self.file.with_name("ansible"))},
        )
        assert done.returncode == 0, done.stdout + done.stderr
        tasks = re.split(r"(?m)^(?:TASK|RUNNING HANDLER) \[", done.stdout)
        return [task.partition("] *")[0] for task in tasks if "\nchanged: " in task]

    def processes(self):
        """The PIDs of the slices' programs that run, by name."""
        found = {}
        for line in self.guest.run("ps -eo pid=,stat=,args=").splitlines():
            pid, state, command = line.split(maxsplit=2)
            program = re.match(r"(?:python3 )?(?:\S*/)?(nginx(?=: master)|ffmpeg|srs\w+)", command)
            if program and "Z" not in state:
                found.setdefault(program[1], []).append(int(pid))
        return found

    def fetch(self, plan, name):
        """Ask the cache `name` for one file. Returns `HIT` or `MISS`."""
        url = f"{plan['slices'][name]['address']}/GPL-3"
        return self.guest.run(f"curl -fsS -o /dev/null -w '%header{{x-cache-status}}' {url}")


def actions(plan):
    return {change["unit"]: change["action"] for change in plan["changes"]}
