"""Commands, logs and results of a real container, through a login that is not root."""

import io
import os
import threading
from contextlib import closing

import pytest

from sledge import Policy
from tests.rigs import docker
from tests.rigs.labs import asking
from tests.rigs.sshd import GUEST, Sshd, unavailable

pytestmark = pytest.mark.slow

SECRET = "correct-horse"
COUNTS = 'echo "password $PASSWORD"; for n in $(seq 999); do echo $n; sleep 0.1; done'
WRITES = """
cd /results && mkdir -m 700 closed && cat > closed/input && chmod 600 closed/input
ln -s /etc/passwd link && mkfifo fifo && echo written >&2 && exit 5
"""


@pytest.fixture
def guest(tmp_path, name):
    """An sshd whose login may use Docker, and not sudo."""
    if reason := unavailable(root=True) or docker.unavailable():
        pytest.skip(reason)
    sshd = Sshd(tmp_path / "sshd", login="plain")
    with (sshd.folder / "group").open("a") as groups:
        groups.write(f"engine:*:{os.stat('/var/run/docker.sock').st_gid}:{GUEST}\n")
    with sshd:
        yield sshd
    docker.remove_containers(name)


class StopAtOutput(io.BytesIO):
    def __init__(self):
        super().__init__()
        self.stop = threading.Event()

    def flush(self):
        self.stop.set()


def test_a_container_that_runs_as_root(real, write, guest, name, tmp_path):
    keys = {"image": docker.busybox_image(), "command": ["sh", "-c", COUNTS]}
    job = asking("container", 0.5, env={"PASSWORD": SECRET}, **keys)
    testbed = write(guest, slices={"job": job})
    real.apply(testbed)

    done = real.exec(testbed, "job", ["sh", "-c", WRITES], stdin=b"\0\xff" * 200_000)
    assert (done.exit_code, done.stdout, done.stderr) == (5, b"", b"written\n")
    assert real.exec(testbed, "job@edge1", ["no-such-program"]).exit_code in (126, 127)

    output = StopAtOutput()
    waits = ["sh", "-c", "sleep 777 & echo up; wait"]
    assert real.exec(testbed, "job", waits, stdout=output, stop=output.stop).ended
    [container] = docker.containers(name)
    assert "777" not in str([each[-1] for each in container.top()["Processes"]])

    with closing(real.follow_logs(testbed, "job", 1000)) as lines:
        expected = ["password …", *map(str, range(1, 1000))]
        more = len(container.logs().splitlines()) + 5
        assert [next(lines).text for _ in range(more)] == expected[:more]
        real.apply(testbed, Policy(restart=frozenset({"job"})))
        assert next(line for line in lines if line.notice).text == "has restarted"
        assert [next(lines).text for _ in range(3)] == expected[:3]

    real.destroy(testbed)
    copied = real.results(write(guest), "job", tmp_path / "out")["edge1"]
    assert (copied.folder / "closed/input").read_bytes() == b"\0\xff" * 200_000
    assert [note.partition(":")[0] for note in copied.notes] == ["edge1/fifo", "edge1/link"]
    readers = docker.engine().containers.list(
        all=True, filters={"label": "sledge.results"}, ignore_removed=True
    )
    assert not [each for each in readers if name in each.labels["sledge.results"]]
