"""What other tests rely on from the sshd rig."""

import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from tests.rigs.ssh_client import lab, needs_sshd
from tests.rigs.sshd import Login, unavailable

pytestmark = [pytest.mark.slow, needs_sshd]


def test_sessions_start_in_a_home_of_their_own(tmp_path: Path) -> None:
    with lab(tmp_path) as client:
        assert client.output(["sh", "-c", "pwd; echo ~"]).split() == [str(client.sshd.home)] * 2


def test_stopping_spares_detached_processes(tmp_path: Path) -> None:
    script = "setsid sleep 600 </dev/null >/dev/null 2>&1 & echo $!; cat"
    with lab(tmp_path) as client, closing(client.open(["sh", "-c", script])) as pipe:
        detached = psutil.Process(int(pipe.read()))
        client.sshd.stop()
        assert pipe.read() == b""
        assert detached.status() != psutil.STATUS_ZOMBIE
        detached.kill()


@pytest.mark.parametrize(("login", "root"), [("plain", ""), ("sudo", "0"), ("sudo-password", "")])
def test_a_guest_runs_our_python_and_has_the_sudo_asked_for(
    tmp_path: Path, login: Login, root: str
) -> None:
    if reason := unavailable(root=True) or (not shutil.which("sudo") and "sudo is not installed"):
        pytest.skip(reason)
    with lab(tmp_path, login=login) as client:
        assert int(client.output([sys.executable, "-c", "import psutil, os; print(os.getuid())"]))
        assert client.output(["sudo", "-n", "id", "-u"]).strip() == root
        assert client.sshd.user not in Path("/etc/passwd").read_text()


def test_sessions_run_in_the_network_namespace_and_share_our_mounts(tmp_path: Path) -> None:
    if reason := unavailable(root=True) or (not shutil.which("ip") and "ip is not installed"):
        pytest.skip(reason)
    name = f"sledge-sshd-{os.getpid()}"
    subprocess.run(["ip", "netns", "add", name], check=True)
    try:
        with lab(tmp_path, netns=name) as client:
            with closing(client.open(["cat"])) as pipe:
                client.sshd.stop()
                assert pipe.read() == b""
            client.sshd.start()
            seen = client.output(["readlink", "/proc/self/ns/net", "/proc/self/ns/mnt"]).split()
        network = os.stat(f"/run/netns/{name}").st_ino
        assert seen == [f"net:[{network}]", os.readlink("/proc/self/ns/mnt")]
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)
