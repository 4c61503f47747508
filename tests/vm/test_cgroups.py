"""A container's limits on cgroup v2, as the guest's kernel holds and counts them."""

import pytest

from tests.vm.lab import actions, transcoder

PERIOD_MICROSECONDS = 100_000


class Cgroup:
    """The control group of the one ffmpeg that runs."""

    def __init__(self, lab):
        self._guest = lab.guest
        [self.pid] = lab.processes()["ffmpeg"]
        line = lab.guest.run(f"cat /proc/{self.pid}/cgroup")
        assert line.startswith("0::/system.slice/"), "not cgroup v2 under systemd"
        self._folder = f"/sys/fs/cgroup{line.removeprefix('0::')}"

    def read(self, *files):
        return self._guest.run(f"cd {self._folder} && cat {' '.join(files)}").splitlines()

    def counters(self):
        return {name: int(value) for name, value in map(str.split, self.read("cpu.stat"))}

    def cores_used(self):
        """Over the kernel's own count of periods, which a busy machine does not distort."""
        before = self.counters()
        self._guest.run("sleep 15")
        grown = {name: value - before[name] for name, value in self.counters().items()}
        assert grown["nr_throttled"] > 0, "ffmpeg never wanted more than its quota"
        return grown["usage_usec"] / (grown["nr_periods"] * PERIOD_MICROSECONDS)


def test_a_quota_holds_through_live_resizes_and_a_reload_of_systemd(lab, guest):
    lab.apply({"job": transcoder(0.3)})
    cgroup = Cgroup(lab)
    assert cgroup.cores_used() == pytest.approx(0.3, rel=0.1)

    for cores in (0.6, 0.15):
        assert actions(lab.apply({"job": transcoder(cores)})) == {"ffmpeg-job": "update"}
        guest.run("systemctl daemon-reload")  # which writes systemd's idea of the limits again
        assert cgroup.cores_used() == pytest.approx(cores, rel=0.1)
    assert lab.processes() == {"ffmpeg": [cgroup.pid]}

    before = cgroup.counters()
    used, throttled = lab.metric(
        "sledge_slice_cpu_seconds_total", "sledge_slice_cpu_throttled_seconds_total"
    )
    after = cgroup.counters()
    assert before["usage_usec"] <= used * 1e6 <= after["usage_usec"]
    assert before["throttled_usec"] <= throttled * 1e6 <= after["throttled_usec"]


def test_limits_on_memory_and_processes_are_set_and_changed_live(lab, guest):
    files = "memory.max", "memory.swap.max", "pids.max"
    lab.apply({"job": transcoder()}, transcode={"memory": "256 MB", "pids": 64})
    cgroup = Cgroup(lab)
    assert cgroup.read(*files) == ["256000000", "0", "64"]

    plan = lab.apply({"job": transcoder()}, transcode={"memory": "128 MB", "pids": 32})
    guest.run("systemctl daemon-reload")

    assert actions(plan) == {"ffmpeg-job": "update"}
    assert cgroup.read(*files) == ["128000000", "0", "32"]
    assert lab.processes() == {"ffmpeg": [cgroup.pid]}


def test_a_kill_for_lack_of_memory_is_named(lab):
    lab.declare({"job": transcoder(0.8, "3840x2160")}, transcode={"memory": "32 MB"})

    assert "killed for lack of memory. Its limit is 32 MB" in lab.sledge("apply", expect=1).err
    assert lab.guest.run("docker ps --all --quiet") == ""
