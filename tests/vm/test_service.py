"""The shipped systemd unit, installed in the guest as docs/guides/operating.md says."""

import json
import shlex
import subprocess
import sys

import pytest

from tests.rigs.cli import PROJECT, write_testbed
from tests.rigs.waiting import eventually
from tests.vm.guest import PATIENCE
from tests.vm.lab import cache

FILE, URL = "/etc/sledge/testbed.yaml", "http://127.0.0.1:9640"
SLEDGE = "sudo -u sledge -H /opt/sledge/bin/sledge-ctl"


@pytest.fixture
def installed(lab, guest, tmp_path):
    """The guest has no route out, so pip installs for it on this machine."""
    packages, file = tmp_path / "packages", tmp_path / "served.yaml"
    for_guest = ("--python-version", "3.11", "--only-binary", ":all:", "--target", packages)
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", *for_guest, PROJECT], check=True)
    guest.copy(packages, site := "/opt/sledge/lib/python3.11/site-packages")
    node = {"cluster": "d1", "host": "local", "cores": 1, "reserved_cores": 0, "storage": "1 GB"}
    sections = {
        "cache": {"origins": {"films": cache()["origin"]}},
        "tenants": {"alpha": {"services": "cache", "origins": ["films"]}},
    }
    write_testbed(file, nodes={"edge1": node}, slices={}, **sections)
    guest.write(FILE, file.read_text())
    guest.run(f"""set -e
        useradd --system --create-home sledge
        python3 -m venv --without-pip /opt/sledge
        sed '1c#!/opt/sledge/bin/python' {site}/bin/sledge-ctl >/opt/sledge/bin/sledge-ctl
        chmod +x /opt/sledge/bin/sledge-ctl
        chown sledge {FILE}; chmod 600 {FILE}
        /opt/sledge/bin/sledge-ctl examples /root/examples
        cp /root/examples/deploy/sledge.service /etc/systemd/system/
    """)
    yield
    print(guest.run("journalctl -u sledge --no-pager"))
    guest.write(FILE, file.read_text())
    guest.run(f"systemctl disable --now sledge; cd /; {SLEDGE} destroy {FILE} --purge")


def unit(guest, *names):
    shown = guest.run(f"systemctl show sledge --property={','.join(names)}")
    values = dict(line.split("=") for line in shown.splitlines())
    return [values[name] for name in names]


def await_server(guest):
    eventually(lambda: guest.run(f"sleep 2; curl -fs {URL}/healthz || true"), PATIENCE)


@pytest.mark.usefixtures("installed")
def test_the_unit_serves_survives_a_crash_and_stops_no_slice(lab, guest):
    token = guest.run(f"cd /; {SLEDGE} token create {FILE} alpha")

    def call(*options):
        curl = ["curl", "-sS", "--fail-with-body", "-H", f"Authorization: Bearer {token}"]
        return json.loads(guest.run(shlex.join([*curl, *options, f"{URL}/api/v1/slices/films"])))

    guest.run("systemctl enable --now sledge")
    await_server(guest)
    call("-X", "PUT", "--json", json.dumps(cache() | {"origin": "films"}))
    eventually(lambda: call()["state"] == "running", PATIENCE)
    programs, [server] = lab.processes(), unit(guest, "MainPID")
    assert programs.keys() == {"nginx"}

    guest.run(f"kill -9 {server}")
    await_server(guest)
    assert unit(guest, "NRestarts") == ["1"]
    assert (call()["state"], lab.processes()) == ("running", programs)

    guest.run("systemctl stop sledge")
    assert (unit(guest, "Result"), lab.processes()) == (["success"], programs)

    guest.write(FILE, "nodes: [")
    guest.run("systemctl start sledge")
    eventually(lambda: unit(guest, "ActiveState") == ["failed"], PATIENCE)
    assert unit(guest, "ExecMainStatus", "NRestarts") == ["2", "0"]
    assert FILE in guest.run("journalctl -u sledge -n 10")
    assert lab.processes() == programs
