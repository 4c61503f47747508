"""What a node must have to run containers."""

from collections.abc import Iterator

from sledge.hosts import DockerQuery, Need
from sledge.services.container.settings import ContainerSection, ContainerSlice, QuotaSlice
from sledge.testbed import Testbed

_LIMITS = {
    "CPU quotas": ("CpuCfsQuota", "cpu", "The kernel must have CONFIG_CFS_BANDWIDTH."),
    "cpusets": (
        "CPUSet",
        "cpuset",
        "For rootless Docker, put `[Service]` and `Delegate=cpu cpuset io memory pids` in "
        "/etc/systemd/system/user@.service.d/delegate.conf, and reboot.",
    ),
    "memory limits": ("MemoryLimit", "memory", "Boot with `cgroup_enable=memory`."),
    "process limits": ("PidsLimit", "pids", "The kernel must have CONFIG_CGROUP_PIDS."),
}
"""For each limit: its key in Docker's /info, its cgroup controller, and how to get that."""


def docker_needs(testbed: Testbed, machine: str) -> Iterator[Need]:
    if machine not in testbed.nodes:
        return
    unused = not any(isinstance(each, QuotaSlice) for each in testbed.slices.values())
    yield Need(
        "Docker",
        DockerQuery("/version"),
        "Install Docker, start it, and add this login to the docker group.",
        advisory=unused,
    )
    for name, (key, controller, remedy) in _LIMITS.items():
        remedy = f"Docker needs the {controller} controller of cgroups. {remedy}"
        yield Need(name, DockerQuery("/info", expect=key), remedy, advisory=unused)


def image_need(image: str) -> Need:
    remedy = (
        f"No image is pulled for you. On this host, run `docker pull {image}`, or build it. "
        "Or set container.pull to missing."
    )
    return Need(f"image {image}", DockerQuery(f"/images/{image}/json"), remedy)


def images(testbed: Testbed, node: str) -> dict[str, bool]:
    """The images that a node may be asked to run, each with whether a slice asks for it now."""
    section, cluster = testbed.settings(ContainerSection), testbed.nodes[node].cluster
    slices = (each for each in testbed.slices_of(ContainerSlice).values() if cluster in each.demand)
    asked = {str(each.job(section).image) for each in slices}
    offered = {preset.image for preset in section.presets.values()}
    return {image: image in asked for image in sorted(asked | offered)}
