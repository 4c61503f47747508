"""An ordinary login runs a container as root, and still gets and removes all that it wrote."""

import base64

from tests.rigs.docker import BUSYBOX
from tests.vm.image import LOGIN

IMAGE = """
    mkdir -p /root/shell/bin && cd /root/shell
    base64 --decode > bin/busybox && chmod +x bin/busybox
    chroot . /bin/busybox --install -s /bin
    tar -c . | docker import - shell
"""
SERVER = "mkdir -m 700 /results/private; echo 42 > /results/private/answer; httpd -f -h /results"


def test_a_containers_port_commands_and_results(lab, guest, tmp_path):
    guest.run(IMAGE, base64.b64encode(BUSYBOX.read_bytes()).decode())
    keys = {"image": "shell", "command": ["sh", "-c", SERVER], "ports": [80], "memory": "32 MB"}
    plan = lab.apply({"web": {"service": "container", "demand": {"d1": 0.3}, **keys}})

    assert guest.run(f"curl -fsS {plan['slices']['web']['address']}/private/answer") == "42"
    limits = lab.sledge("exec", "web", "--", "cat", "/sys/fs/cgroup/cpu.max").out
    assert limits.split() == ["30000", "100000"]
    lab.sledge("exec", "web", "--timeout", "5s", "--", "sleep", "999", expect=124)
    assert "sleep 999" not in guest.run("ps -eo args=")

    lab.sledge("destroy")
    lab.sledge("results", "web", "--out", tmp_path / "out")
    assert (tmp_path / "out/edge1/private/answer").read_text() == "42\n"
    lab.sledge("destroy", "--purge")
    assert not guest.run(f"find ~{LOGIN} -path '*/results/*'")
