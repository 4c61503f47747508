"""Small testbeds for the mock, and what must hold on its machines at every moment."""

from collections import Counter, defaultdict
from itertools import combinations

from sledge import load_testbed
from sledge.hosts import occupies
from tests.rigs.cli import PROJECT, write_testbed

ARENA = PROJECT / "testbed.yaml"


def node(number, *radios, cluster="d1", **keys):
    """A six-core node whose radios have these models, or these models and roles."""
    listed = [
        {"model": model, "address": f"192.0.2.{number}{index}", "roles": roles}
        for index, (model, *roles) in enumerate(radio.split() for radio in radios)
    ]
    host = f"server{number}.example"
    return {"cluster": cluster, "host": host, "cores": 6, "radios": listed, **keys}


def lab(path, nodes, slices, channels=(1, 6), **keys):
    clients = {
        f"viewer{n}": {
            "host": f"far{n}.example",
            "radio": {"model": "n210", "address": f"198.51.100.{n}"},
        }
        for n in (1, 2, 3)
    }
    sections = {"lte": {"earfcn": 3400}, "wifi": {"channels": channels, "clients": clients}}
    return load_testbed(write_testbed(path, nodes=nodes, slices=slices, **sections | keys))


def asking(service, amount, cluster="d1", **keys):
    return {"service": service, "demand": {cluster: amount}, **keys}


def tasks(mock):
    """What really runs on the mock, whatever any controller believes: (host, unit, task)."""
    with mock.world(save=False) as world:
        return [
            (host, world.fake_for(path, task)[1].unit, task.model_copy())
            for host, machine in world.state.machines.items()
            for path, task in [*machine.processes.items(), *machine.containers.items()]
            if task.running
        ]


def identities(mock):
    """The PID of each running unit."""
    return {unit.id: task.id for _, unit, task in tasks(mock)}


def masks(mock):
    """The resource block groups in each mask file, by cell."""
    cells = defaultdict(dict)
    for file in sorted(mock.folder.rglob("slice_allocation_mask_tenant_*.txt")):
        text = file.read_text()
        assert len(text) == 26, f"{file} holds {text!r}"
        cells[file.parent][file.name] = {group for group, bit in enumerate(text) if bit == "1"}
    return dict(cells)


def hardware(mock):
    """All that a slice could notice, without what a restart changes."""
    running = {(host, unit.id, unit.digest, task.quota) for host, unit, task in tasks(mock)}
    return running, masks(mock)


def assert_safe(mock, cores=5):
    """No node is over its cores, no masks overlap, and no radio or channel has two owners."""
    running = tasks(mock)
    quotas, owners, links = Counter(), Counter(), defaultdict(set)
    for host, unit, task in running:
        quotas[host] += task.quota / 100_000
        owners.update((host, claim) for claim in task.claims)
        for channel in occupies(unit):
            links[channel].add(unit.group)
    assert all(total <= cores + 1e-9 for total in quotas.values()), quotas
    assert all(count == 1 for count in owners.values()), owners
    assert all(len(groups) == 1 for groups in links.values()), links
    for cell in masks(mock).values():
        assert not any(first & second for first, second in combinations(cell.values(), 2)), cell
