"""Who can reach the gNB's control port and the database, in real namespaces."""

import json
import subprocess
import sys
from contextlib import ExitStack

from tests.nr.lab import ask, lab

LISTEN = """
import socket, sys
with socket.create_server(("0.0.0.0", int(sys.argv[1]))):
    print(flush=True)
    sys.stdin.read()
"""
CONNECT = """
import socket, sys
socket.setdefaulttimeout(float(sys.argv[3]))
sys.exit(bool(socket.socket().connect_ex((sys.argv[1], int(sys.argv[2])))))
"""


def test_only_the_agent_reaches_the_control_port_and_no_ue_the_core(tmp_path, control, name, netns):
    plan = control.plan(lab(tmp_path, {"a": ask(5)}, name=name))
    units = {change.unit.name.partition("-")[0]: change.unit for change in plan.changes}
    database, gnb, agent = units["db"], units["gnb"], units["agent"]
    address, port = json.loads(agent.files["agent.json"])["gnb"]
    subnet = database.claims[0].split()[1].rpartition(".")[0]
    node = ["nsenter", f"--net=/run/netns/{netns}"]
    core, ue = agent.command.argv[:4], ["ip", "netns", "exec", f"{netns}-ue"]

    def run(place, *argv, check=True):
        return subprocess.run([*place, *argv], check=check).returncode == 0

    def connects(place, address, port, seconds=30):
        return run(
            place, sys.executable, "-c", CONNECT, address, str(port), str(seconds), check=False
        )

    with ExitStack() as stack:
        for command in reversed(database.teardown):
            stack.callback(run, node, *command.argv)
        stack.callback(run, [], "ip", "netns", "delete", ue[-1])
        for command in (*database.setup, *gnb.setup):
            run(node, *command.argv)
        # A veth pair stands for the UPF's device, with a UE at its other end.
        for place, line in [
            ([], f"ip netns add {ue[-1]}"),
            (core, "ip link delete ogstun"),
            (core, f"ip link add ogstun type veth peer name ue netns {ue[-1]}"),
            (core, f"ip address add {subnet}.1/24 dev ogstun"),
            (core, "ip link set ogstun up"),
            (ue, f"ip address add {subnet}.2/24 dev ue"),
            (ue, "ip link set ue up"),
            (ue, f"ip route add default via {subnet}.1"),
        ]:
            run(place, *line.split())
        for place, its_port in [(node, port), (node, 8650), (core, 27017)]:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            command = [*place, sys.executable, "-c", LISTEN, str(its_port)]
            stack.enter_context(subprocess.Popen(command, **pipes)).stdout.readline()

        assert connects(core, address, port)
        assert connects(ue, address, 8650)
        assert not connects(node, address, port)
        assert not connects(ue, address, port, seconds=0.5)
        assert not connects(ue, f"{subnet}.1", 27017, seconds=0.5)

        probe = sys.executable, *gnb.health.probe.argv[1:]
        assert run(node, *probe, check=False)
        run(node, *gnb.teardown[0].argv)
        assert not run(node, *probe, check=False)
