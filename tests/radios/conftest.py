"""UHD's simulator of a USRP, in a network namespace of the test's own."""

import os
import signal
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.rigs.waiting import eventually

PYTHON = "/usr/bin/python3"
_MODULES = "gnuradio.uhd usrp_mpm gevent msgpack netaddr pyroute2 pyudev six systemd"
_FIND = "import importlib.util as u, sys; sys.exit(not all(map(u.find_spec, sys.argv[1:])))"
# It models an E320, which tunes from 47 MHz. Under this type, `model: n310` opens it.
_SETTINGS = "[hardware]\npreset = E320\nuhd_device_type = n3xx\nserial_num = 31A0F2C\n"


@contextmanager
def running_in(netns, *argv, **options):
    """Run a program in a namespace, and kill it with its children afterwards."""
    command = ["ip", "netns", "exec", netns, *argv]
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(scope="session")
def _has_simulator():
    found = Path("/usr/bin/uhd_usrp_probe").exists() and not subprocess.call(
        [PYTHON, "-c", _FIND, *_MODULES.split()], stderr=subprocess.DEVNULL
    )
    if not found:
        pytest.skip("UHD's simulator or GNU Radio is missing. `make tools` installs them")


@pytest.fixture
def simulate(_has_simulator, tmp_path, netns):
    """Starts the radio at 127.0.0.1 in `netns`, with the named switches of simulator/run.py."""

    def listens():
        sockets = subprocess.check_output(["ss", "-N", netns, "-Htuln"], text=True)
        return ":49600" in sockets and ":49601" in sockets

    def simulate(*switches):
        for switch in switches:
            (tmp_path / switch).touch()
        (tmp_path / "simulator.ini").write_text(_SETTINGS)
        second_address = "address", "add", "127.0.0.2/8", "dev", "lo"  # the simulator needs one
        subprocess.run(["ip", "-n", netns, *second_address], check=True)
        program = Path(__file__).with_name("simulator") / "run.py"
        stack.enter_context(running_in(netns, PYTHON, "-B", program, cwd=tmp_path))
        eventually(listens)

    with ExitStack() as stack:
        yield simulate
