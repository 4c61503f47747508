"""The login that a testbed file gives a machine."""

from sledge.hosts import Endpoint
from sledge.testbed import Machine, Testbed


def endpoint_of(testbed: Testbed, machine: Machine) -> Endpoint:
    ssh = testbed.ssh.model_dump() | machine.ssh.model_dump(exclude_unset=True)
    return Endpoint(machine.host, machine.python, **ssh)
