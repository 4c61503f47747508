"""Seeded random faults against the control loop: what a fault does not touch stays as it is."""

import random

import pytest

from tests.rigs.labs import asking, assert_safe, node, tasks
from tests.server.rig import cores
from tests.server.stepped import GRACE

# There is room for every slice with two nodes gone, so no slice has to yield to another.
NODES = {
    f"edge{n}": node(n, "x310", "n210", cluster=f"d{(n + 1) // 2}", cores=17, storage="100 GB")
    for n in range(1, 5)
} | {"spare": node(5, cluster="d3")}
REQUESTS = {
    "wide-cell": {"service": "lte", "demand": {"d1": 12, "d2": 12}},
    "cell": asking("lte", 12, "d2"),
    "link": asking("wifi", 1, client="viewer-alpha"),
    "wide-job": {"service": "transcode", "demand": {"d1": 1, "d2": 1}},
    "job": cores(1, "d1", preemptible=False),
    "films": asking("cache", "1 GB", "d2", origin="cdn-alpha"),
}
FAULTS = [
    *("crash", "hang", "corrupt", "failing start"),
    *("reboot", "disconnect", "dead Docker", "hung Docker"),
]


def inject(lab, fault, rng):
    """Cause a fault in or around a random running unit, and return the units that it touches."""
    mock = lab.mock
    running = sorted(((host, unit) for host, unit, _ in tasks(mock)), key=lambda each: each[1].id)
    running = [(host, unit) for host, unit in running if unit.node != "spare"]
    if "Docker" in fault:
        running = [(host, unit) for host, unit in running if unit.kind == "container"]
    host, unit = rng.choice(running)
    if fault == "failing start":
        mock.fail("start", node=unit.node, unit=unit.name, times=None)
    if on_unit := {
        "crash": mock.crash,
        "failing start": mock.crash,
        "hang": mock.hang,
        "corrupt": mock.corrupt,
    }.get(fault):
        on_unit(*unit.id)
        return {unit.id}
    {
        "reboot": mock.reboot,
        "disconnect": mock.disconnect,
        "dead Docker": lambda host: mock.lack(host, "Docker"),
        "hung Docker": mock.hang_docker,
    }[fault](host)
    return {each.id for where, each in running if where == host}


def placements(lab):
    slices = lab.slices()
    return {name: (slices[name].allocation, lab.programs(name)) for name in REQUESTS}


@pytest.mark.parametrize("seed", range(3))
def test_a_slice_that_no_fault_touched_is_neither_restarted_nor_moved(stepped, mock, seed):
    rng = random.Random(seed)
    lab = stepped.start(nodes=NODES)
    for name, request in REQUESTS.items():
        assert lab.put(name, request).state == "running"

    faults = rng.sample(FAULTS, len(FAULTS))
    while faults:
        untouched = placements(lab)
        for fault in [faults.pop() for _ in range(min(rng.choice([1, 2]), len(faults)))]:
            now = placements(lab)
            units = inject(lab, fault, rng)
            hit = {name for name, (_, programs) in now.items() if units & programs.keys()}
            untouched = {name: each for name, each in untouched.items() if name not in hit}
            for seconds in (1, rng.choice([1, GRACE, 2 * GRACE])):
                lab.step(seconds)
                assert untouched.items() <= placements(lab).items(), fault
                assert_safe(mock, cores=16)
            assert lab.put("probe", cores(1, "d3")).state == "running", fault
            assert lab.delete("probe").state == "withdrawn", fault

        lab.mend()
        lab.step(300)
        lab.step(300)
        assert untouched.items() <= placements(lab).items()
        assert {name: lab.state(name) for name in REQUESTS} == dict.fromkeys(REQUESTS, "running")
        assert lab.status().status == "ok"
        assert_safe(mock, cores=16)
