"""On seeded random testbeds, admission does what `capacity` and `explain` say that it would."""

import random
from dataclasses import replace

import pytest

from sledge import Controller, MockLab, Policy, with_slices
from sledge.control import read_slices
from sledge.control.capacity import capacity_of, explain_slice
from sledge.control.planning.decision import decide_offline
from sledge.services import SERVICES
from tests.rigs.labs import lab, node

pytestmark = pytest.mark.slow

SEEDS = [*((seed, False) for seed in range(10)), *((seed, True) for seed in range(8))]
"""Each with whether its slices have ties."""
CLUSTERS = ("d1", "d2")
RADIOS = [(), ("x310",), ("n210", "n210"), ("x310 lte wifi",), ("x310", "n210"), ("x310", "x310")]
AMOUNTS = {
    "lte": lambda rng: rng.choice([2, 7, 12, 24, 40]),
    "wifi": lambda rng: 1,
    "transcode": lambda rng: rng.randint(30, 450) / 100,
    "container": lambda rng: rng.randint(30, 300) / 100,
    "cache": lambda rng: f"{rng.randint(200, 900)} MB",
}
WITH_UNIT = {"cache": "{} MB"}
NEEDED_KEYS = {"cache": {"origin": "http://media.example"}, "container": {"image": "lab/job:1"}}


def random_node(rng, number):
    costs = {
        "transcode": {"cores": rng.choice([0, 0, 0.07]), "storage": rng.choice([0, "40 MB"])},
        "cache": {"cores": rng.choice([0, 0.0004])},
    }
    keys = {"cores": rng.choice([4, 6]), "collateral": costs}
    keys |= rng.choice([{}, {"storage": "1 GB"}, {"storage": "1 GB", "memory": "1500 MB"}])
    return node(number, *rng.choice(RADIOS), cluster=CLUSTERS[number % 2], **keys)


def random_slice(rng):
    service = rng.choice([*AMOUNTS, "lte", "wifi"])
    demand = {k: AMOUNTS[service](rng) for k in rng.sample(CLUSTERS, rng.choice([1, 1, 2]))}
    named = service == "wifi" and len(demand) == 1 and rng.random() < 0.5
    return {
        "service": service,
        "demand": demand,
        "value": rng.randint(5, 99) / 10,
        "priority": rng.choice([-1, 0, 0, 0, 1]),
        "preemptible": rng.random() < 0.8,
        **NEEDED_KEYS.get(service, {}),
        **({"client": rng.choice(["viewer1", "viewer2"])} if named else {}),
    }


def tie(rng, slices):
    """Put some slices in the group of an earlier one, or beside it, or both."""
    for number, each in enumerate(slices.values()):
        if not number or rng.random() < 0.3:
            continue
        earlier = slices[name := f"s{rng.randrange(number)}"]
        kind = rng.choice(["group", "beside", "both"])
        if kind != "beside":
            each["group"] = earlier.setdefault("group", f"of-{name}")
            each |= {key: earlier[key] for key in ("priority", "preemptible")}
        if kind != "group":
            amount = next(iter(each["demand"].values()))
            each |= {"beside": name, "demand": {rng.choice([*earlier["demand"]]): amount}}
            each["preemptible"] |= earlier["preemptible"]


class Trial:
    """A random testbed in force on the mock. Its later slices came after the first had started."""

    def __init__(self, seed, tied, folder, control):
        rng = random.Random(seed)
        nodes = {f"n{number}": random_node(rng, number) for number in range(1, rng.randint(4, 6))}
        self.slices = {f"s{number}": random_slice(rng) for number in range(rng.randint(4, 9))}
        if tied:
            tie(rng, self.slices)
        first = dict(list(self.slices.items())[:3])
        testbed = lab(folder / "lab.yaml", nodes, first, channels=(1, 6)[: 1 + seed % 2])
        control.apply(testbed)
        self.testbed = with_slices(testbed, self.slices)
        self.applied = control.apply(self.testbed)
        self.plan = control.plan(self.testbed)
        self.running = set(self.applied.solution.admitted)

    def admitted(self, name, **keys):
        """Who is admitted once a slice has these keys. The hosts need not be asked again."""
        edited = {**self.testbed.slices, name: self.slices.get(name, {}) | keys}
        # Not `with_slices`, which refuses a leader that leaves a cluster of its follower.
        edited |= read_slices(self.testbed, {name: edited[name]})
        situation = replace(self.plan.situation, testbed=replace(self.testbed, slices=edited))
        return set(decide_offline(situation, Policy()).admission.solution.admitted)

    def fits(self, name, service, demand, **keys):
        """Whether admission gives a slice this demand, and evicts nothing."""
        typed = {k: WITH_UNIT.get(service, "{}").format(round(n, 6)) for k, n in demand.items()}
        if service == "wifi" and "client" in self.slices.get(name, ()) and sum(demand.values()) > 1:
            return False  # a file may not ask for that
        keys |= {"service": service, "demand": typed, **NEEDED_KEYS.get(service, {})}
        return self.admitted(name, **keys) >= {name, *self.running}


@pytest.fixture(scope="module", params=SEEDS, ids=str)
def trial(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trial")
    with MockLab(folder / "mock") as mock, Controller(mock) as control:
        yield Trial(*request.param, folder, control)


def step_of(service):
    return SERVICES[service].step or 1


def test_what_is_shown_as_free_is_admitted_and_one_step_more_is_not(trial):
    for cluster, largest in capacity_of(trial.plan).clusters.items():
        assert largest.keys() == SERVICES.keys()
        for service, amount in largest.items():
            more = amount + step_of(service)
            assert not amount or trial.fits("new", service, {cluster: amount}, value=0.001)
            assert not trial.fits("new", service, {cluster: more}, value=0.001)


def test_a_nodes_parts_add_up_and_it_offers_no_more_than_its_cluster(trial):
    plan = trial.plan
    capacity = capacity_of(plan)
    for name, each in capacity.nodes.items():
        budgets, largest = plan.nodes[name].budgets, capacity.clusters[each.cluster]
        assert each.available.keys() == budgets.keys()
        for resource, use in each.resources.items():
            assert use.own + use.collateral + use.idle == pytest.approx(
                budgets[resource].used, abs=1e-5
            )
            assert each.available[resource] <= use.free == pytest.approx(budgets[resource].free)
        assert all(each.available[s] <= largest[s] for s in each.available.keys() & SERVICES)


def test_a_slice_wins_just_above_its_price_and_loses_just_below(trial):
    plan = trial.plan
    for name in trial.slices:
        explained = explain_slice(plan, name)
        price = explained.value_to_beat
        assert explain_slice(trial.applied, name, applied=True).value_to_beat == price
        if price is None:
            assert name not in trial.admitted(name, value=1e9)
            continue
        above = trial.admitted(name, value=price + 0.01)
        assert name in above
        assert trial.running - above == set(explained.would_evict)
        assert above - trial.running - {name} == set(explained.would_admit)
        assert not price or name not in trial.admitted(name, value=price - 0.01)


def test_a_slice_can_have_its_largest_demand_and_no_step_more(trial):
    plan = trial.plan
    for name, asked in trial.slices.items():
        service, largest = asked["service"], explain_slice(plan, name).largest_demand
        assert largest.keys() == asked["demand"].keys()
        assert not any(largest.values()) or trial.fits(name, service, largest)
        for cluster, amount in largest.items():
            more = largest | {cluster: amount + step_of(service)}
            assert not trial.fits(name, service, more, preemptible=True)
