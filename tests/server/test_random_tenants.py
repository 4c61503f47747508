"""Seeded random calls of tenants, on a virtual clock: none gets past its priority or limits."""

import random
from collections import Counter

import pytest

from sledge import InputError
from tests.rigs.labs import asking, node
from tests.server.rig import LAB, cores

SLOT = 600
NODES = {
    "edge1": node(1, "x310", "n210"),
    "edge2": node(2, "n210"),
    "edge3": node(3, "x310", cluster="d2"),
}
TENANTS = {name: keys | {"max_advance": "1d"} for name, keys in LAB["tenants"].items()}


def random_request(rng, tenant):
    cluster = rng.choice(["d1", "d2"])
    return rng.choice(
        [
            cores(rng.choice([0.5, 2, 3, 4.5]), cluster),
            {"service": "transcode", "demand": {"d1": rng.choice([1, 6]), "d2": 1}},
            asking("lte", rng.choice([6, 24, 42]), cluster),
            asking("lte", 12, cluster, subscribers=[f"ue-{tenant}"]),
            asking("wifi", 1, client=f"viewer-{tenant}"),
        ]
    ) | {"value": rng.randint(1, 100)}


def assert_has(lab, name, demand):
    status = lab.slices()[name]
    assert status.state == "running", status
    assert lab.programs(name)
    for cluster, amount in demand.items():
        given = (a for n, a in status.allocation.items() if NODES[n]["cluster"] == cluster)
        assert sum(given) == pytest.approx(amount)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_no_calls_evict_a_higher_priority_or_pass_a_tenants_limits(stepped, seed):
    caps = {"transcode": 8, "lte": 48}
    limits = {"priority": -1, "max_demand": caps, "max_slices": 6, "services": [*caps]}
    own = {"cell": asking("lte", 24, value=0.1), "job": cores(2, value=0.1)}
    tenants = {"alpha": TENANTS["alpha"] | limits, "beta": {"priority": 2}}
    rng, lab = random.Random(seed), stepped.start(nodes=NODES, tenants=tenants, slices=own)
    lab.put("other", cores(4, "d1", value=0.1), "beta")
    protected = {**own, "other": cores(4, "d1")}
    outcomes, now = Counter(), 1

    for _ in range(45):
        name, body = f"try{rng.randrange(8)}", random_request(rng, "alpha")
        body |= rng.choice([{}, {"preemptible": False}, {"start": lab.at(now + SLOT)}])
        body |= rng.choice([{}, {}, {"priority": 5}, {"if_it_fits": True}, {"duration": "20m"}])
        try:
            if rng.random() < 0.15:
                lab.delete(name)
            else:
                lab.put(name, body)
        except InputError as error:
            outcomes[type(error).__name__] += 1
        lab.step_to(now := now + rng.choice([0, 0, SLOT]))

        for each, asked in protected.items():
            assert_has(lab, each, asked["demand"])
        slices = [each for each in lab.slices().values() if each.tenant == "alpha"]
        totals = Counter()
        for status in (each for each in slices if each.state == "running"):
            totals[status.service] += sum(status.allocation.values())
            outcomes["running"] += 1
        assert len(slices) <= 6
        assert all(total <= caps[service] for service, total in totals.items())
    assert all(outcomes[kind] for kind in ("running", "ForbiddenError", "ConflictError"))
