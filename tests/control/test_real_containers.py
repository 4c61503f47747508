"""The command line against a real sshd, the real Docker engine and real ffmpeg."""

import random
import signal
import subprocess
import sys
import time
from collections import namedtuple
from datetime import datetime

import imageio_ffmpeg
import psutil
import pytest

from tests.rigs import docker
from tests.rigs.cli import COMMAND, sledge, write_testbed
from tests.rigs.labs import asking
from tests.rigs.sshd import unavailable
from tests.rigs.waiting import eventually

LIGHT = {"size": "64x64", "realtime": True}

Reading = namedtuple("Reading", "at cpu_seconds unthrottled_periods")


@pytest.fixture
def write(tmp_path, sshd, image, name):
    def write(slices, nodes=("a",), **node):
        node = {"cores": 2, "python": sys.executable, **node}
        return write_testbed(
            tmp_path / "lab.yaml",
            name=name,
            ssh={"config": sshd.config},
            transcode={"image": image},
            nodes={n: {"cluster": n, "host": f"lab-{n}", **node} for n in nodes},
            slices=slices,
        )

    return write


def job(cores, cluster="a", **keys):
    return asking("transcode", cores, cluster, **keys)


def quotas(name):
    return {
        each.labels["sledge.slice"]: each.attrs["HostConfig"]["CpuQuota"] / 100_000
        for each in docker.containers(name)
        if each.status == "running"
    }


def cores_burnt(container, seconds=5):
    """By the kernel's account, over a stretch in which only its quota held the container back.

    On a busy machine a container can get less than its quota. The kernel then does not throttle
    it, so the stretch starts again after the second period that it was not throttled in.
    """

    def read():
        stats = container.stats(stream=False, one_shot=True)
        cpu, throttling = stats["cpu_stats"]["cpu_usage"], stats["cpu_stats"]["throttling_data"]
        return Reading(
            at=datetime.fromisoformat(stats["read"]).timestamp(),
            cpu_seconds=cpu["total_usage"] / 1e9,
            unthrottled_periods=throttling["periods"] - throttling["throttled_periods"],
        )

    first = read()
    give_up = first.at + 120
    while True:
        time.sleep(0.5)
        last = read()
        if last.unthrottled_periods > first.unthrottled_periods + 1:
            assert last.at < give_up, "it never reached its quota for long"
            first = last
        elif last.at >= first.at + seconds:
            return (last.cpu_seconds - first.cpu_seconds) / (last.at - first.at)


def start(*args):
    return subprocess.Popen(
        [*COMMAND, *map(str, args)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def await_line(process, beginning):
    assert any(line.startswith(beginning) for line in process.stderr)


@pytest.mark.alone
@pytest.mark.timeout(400)
def test_ffmpeg_burns_its_quota_and_then_its_new_one_and_leaves_nothing(write, name, sshd):
    # Quotas below what a fair share of a busy CPU comes to.
    file = write({"tc": job(0.2, size="640x360")})
    sledge("apply", file)
    [container] = docker.containers(name)
    assert (container.labels["sledge.node"], container.labels["sledge.slice"]) == ("a", "tc")
    assert psutil.Process(container.attrs["State"]["Pid"]).cpu_affinity() == [1]
    assert cores_burnt(container) == pytest.approx(0.2, rel=0.05)
    assert sledge("apply", file, "--json").json["changes"] == []

    sledge("apply", write({"tc": job(0.1, size="640x360")}))
    [same] = docker.containers(name)
    assert (same.id, same.attrs["State"]["Pid"]) == (container.id, container.attrs["State"]["Pid"])
    assert cores_burnt(same) == pytest.approx(0.1, rel=0.05)
    assert "libx264" in sledge("logs", file, "tc").out

    sledge("destroy", file)
    assert docker.containers(name) == []
    assert [path for path in sshd.home.rglob("*") if name in str(path)] == []


def test_an_input_file_is_read_whatever_its_name(write, tmp_path):
    film = tmp_path / "l'été; $(reboot) -y.mp4"
    make = ["-v", "error", "-f", "lavfi", "-i", "testsrc2=size=96x48:duration=1", film]
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), *make], check=True)

    file = write({"tc": job(0.5, input=film, codec="mpeg4", **LIGHT)})
    sledge("apply", file)

    log = sledge("logs", file, "tc").out
    assert "96x48" in log
    assert "Video: mpeg4" in log


def test_a_bad_input_fails_with_ffmpegs_words_and_undoes_the_run(write, name, tmp_path):
    (tmp_path / "notes.mp4").write_text("not a film")
    sledge("apply", write({"tc": job(0.6, **LIGHT)}))

    slices = {"tc": job(0.3, **LIGHT), "bad": job(0.5, input=tmp_path / "notes.mp4")}
    failed = sledge("apply", write(slices), expect=1)

    assert "a (lab-a): ffmpeg stopped with exit code" in failed.err
    assert "Invalid data found" in failed.err
    assert quotas(name) == {"tc": 0.6}
    assert len(docker.containers(name)) == 1


def test_what_a_host_lacks_is_named_before_anything_starts(write, name):
    file = write({"tc": job(1)}, cores=4096, transcode={"image": "absent-image"})
    failed = sledge("apply", file, expect=1).err

    assert "cores: it has" in failed
    assert "docker build -t absent-image DIR/deploy/ffmpeg" in failed
    assert "absent-image" in sledge("doctor", file, expect=1).out
    assert docker.containers(name) == []


def test_drift_is_repaired_and_a_foreign_container_is_left_alone(write, name, image):
    file = write({n: job(0.3, **LIGHT) for n in ("killed", "raised")})
    sledge("apply", file)
    ours = {each.labels["sledge.slice"]: each for each in docker.containers(name)}
    ours["killed"].kill()
    ours["raised"].update(cpu_quota=90_000)
    labels = {"sledge.testbed": f"{name}-2", "sledge.node": "a", "sledge.slice": "killed"}
    foreign = docker.engine().containers.create(image, ["ffmpeg"], labels=labels)
    try:
        assert (
            sledge("status", file, "--json", expect=1).json["slices"]["killed"]["state"] == "down"
        )
        changes = sledge("apply", file, "--json").json["changes"]
        assert [change["action"] for change in changes] == ["restart", "update"]
        assert quotas(name) == {"killed": 0.3, "raised": 0.3}

        sledge("destroy", file)
        assert docker.containers(f"{name}-2") == [foreign]
    finally:
        foreign.remove(force=True)


def test_a_node_removed_from_the_file_is_cleared_from_another_laptop(
    write, name, monkeypatch, tmp_path
):
    sledge("apply", write({n: job(0.3, n, **LIGHT) for n in "ab"}, nodes="ab"))
    monkeypatch.setenv("SLEDGE_STATE_DIR", str(tmp_path / "another laptop"))

    changes = sledge("apply", write({"a": job(0.3, **LIGHT)}), "--json").json["changes"]

    assert changes == [{"node": "b", "unit": "ffmpeg-b", "action": "stop"}]
    assert quotas(name) == {"a": 0.3}


def test_after_a_kill_at_a_random_moment_the_next_apply_converges(write, name):
    rng = random.Random(7)
    for turn in range(4):
        wanted = {f"s{turn}": 0.3, "steady": (0.2, 0.6)[turn % 2]}
        file = write({each: job(cores, **LIGHT) for each, cores in wanted.items()})
        with start("apply", file) as process:
            await_line(process, rng.choice(["checking", "starting"]))
            time.sleep(rng.uniform(0, 0.4))
            process.kill()
        assert sum(quotas(name).values()) <= 1

        sledge("apply", file)
        assert quotas(name) == wanted
        assert len(docker.containers(name)) == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_undoes_the_run(write, name, number):
    with start("apply", write({"slow": job(0.02)})) as process:
        await_line(process, "waiting for")
        process.send_signal(number)
        assert "This run's changes were undone." in process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert docker.containers(name) == []


def test_after_a_cut_connection_the_run_says_what_it_could_not_undo(write, name, sshd):
    with start("apply", write({"slow": job(0.02)})) as process:
        await_line(process, "waiting for")
        sshd.stop()
        said = process.communicate(timeout=120)[1]
    assert process.returncode == 1
    assert "a (lab-a): the connection was lost" in said
    assert "Undoing this run's changes failed in part" in said

    sshd.start()
    sledge("apply", write({}))
    assert docker.containers(name) == []


def test_of_two_racing_applies_each_wins_whole_or_is_refused(write, name, monkeypatch, tmp_path):
    racers = []
    for operator in ("x", "y"):
        file = write({f"{operator}{n}": job(0.3, n, **LIGHT) for n in "abc"}, nodes="abc")
        monkeypatch.setenv("SLEDGE_STATE_DIR", str(tmp_path / operator))
        racers.append(start("apply", file.rename(tmp_path / f"{operator}.yaml")))
    said = [racer.communicate(timeout=120)[1] for racer in racers]

    assert 0 in [racer.returncode for racer in racers], said
    for racer, text in zip(racers, said, strict=True):
        assert racer.returncode == 0 or "is held by `apply` of" in text
    assert sorted(quotas(name)) in (["xa", "xb", "xc"], ["ya", "yb", "yc"])


@pytest.mark.skipif(bool(unavailable(root=True)), reason=str(unavailable(root=True)))
def test_a_full_disk_fails_a_start_but_not_a_destroy(write, name, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", disk], check=True)
    try:
        where = {"workdir": disk, "storage": "1 GB", "cache": {"listen": "127.0.0.1"}}
        running = {"tc": job(0.6, **LIGHT)}
        sledge("apply", write(running, **where))
        subprocess.run(["dd", "if=/dev/zero", f"of={disk}/filler"], capture_output=True)

        cache = asking("cache", "1 MB", "a", origin="http://127.0.0.1:9")
        file = write({"tc": job(0.3, **LIGHT), "cc": cache}, **where)
        assert "No space left on device" in sledge("apply", file, expect=1).err
        assert quotas(name) == {"tc": 0.6}

        sledge("destroy", file)
        assert [path.name for path in disk.iterdir()] == ["filler"]
    finally:
        eventually(lambda: subprocess.run(["umount", disk]).returncode == 0)
