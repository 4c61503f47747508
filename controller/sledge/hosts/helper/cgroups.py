"""Read a container's counters from its cgroup. Docker's own can take a second to answer."""

from __future__ import annotations

from sledge.hosts.helper import disk
from sledge.hosts.helper.system import Json


def usage(pid: int) -> Json | None:
    """The CPU and memory use of a process's cgroup. None if the cgroup cannot be seen."""
    try:
        folders = _folders(pid)
        return _version_1(folders) if "cpuacct" in folders else _version_2(folders[""])
    except (OSError, KeyError, ValueError):
        return None


def members(pid: int) -> list[int]:
    """The processes in a process's cgroup. Empty if the cgroup cannot be seen."""
    try:
        folders = _folders(pid)
        folder = folders.get("cpuacct") or folders[""]
        return [*map(int, (disk.text(f"{folder}/cgroup.procs") or "").split())]
    except (OSError, KeyError, ValueError):
        return []


def _folders(pid: int) -> dict[str, str]:
    return {
        controller: f"/sys/fs/cgroup/{controller}{path}"
        for line in (disk.text(f"/proc/{pid}/cgroup") or "").splitlines()
        for _, controllers, path in [line.split(":", 2)]
        for controller in controllers.split(",")
    }


def _version_1(folders: dict[str, str]) -> Json:
    return {
        "cpu_seconds": _number(f"{folders['cpuacct']}/cpuacct.usage") / 1e9,
        "throttled_seconds": _table(f"{folders['cpu']}/cpu.stat")["throttled_time"] / 1e9,
        "memory_bytes": _table(f"{folders.get('memory')}/memory.stat").get("total_rss", 0),
    }


def _version_2(folder: str) -> Json:
    cpu = _table(f"{folder}/cpu.stat")
    return {
        "cpu_seconds": cpu["usage_usec"] / 1e6,
        "throttled_seconds": cpu.get("throttled_usec", 0) / 1e6,
        "memory_bytes": _table(f"{folder}/memory.stat").get("anon", 0),
    }


def _number(path: str) -> int:
    return int(disk.text(path) or "")


def _table(path: str) -> dict[str, int]:
    rows = (line.split() for line in (disk.text(path) or "").splitlines())
    return {key: int(value) for key, value in rows}
