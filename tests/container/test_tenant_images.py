"""What a tenant may ask of its own images, and where they are placed, on the mock."""

import re

import pytest

from sledge import load_testbed
from sledge.control import ApplyError
from sledge.errors import InputError
from sledge.loading.tenant_keys import ForbiddenError
from sledge.services.container.images import is_allowed
from tests.container.own_images import command, own
from tests.rigs.cli import write_testbed
from tests.rigs.labs import asking, node, tasks
from tests.rigs.waiting import eventually
from tests.server.rig import Served
from tests.server.stepped import RECHECK, Stepped

IMAGE = "registry.lab.example/vision/detector:3"
ALPHA = {"images": ["registry.lab.example/vision/*"], "presets": "web", "max_advance": "1d"}
LAB = {
    "nodes": {"a": node(1), "b": node(2)},
    "container": {"presets": {"web": {"image": IMAGE, "env": {"KEY": "hunter2"}}}},
    "tenants": {"alpha": ALPHA, "beta": {"presets": "web"}},
    "slices": {},
}


@pytest.fixture
def lab(tmp_path, mock):
    loop = Stepped(tmp_path / "lab.yaml", mock)
    yield loop.start(**LAB)
    loop.stop()


@pytest.mark.parametrize(
    ("image", "pattern", "expected"),
    [
        ("lab.example:5000/vision/a/b:1", "lab.example:5000/vision/*", True),
        (f"lab/a:1@sha256:{'0' * 64}", "lab/a", True),
        ("lab/a:2", "lab/a:1", False),
        ("lab/ab", "lab/a", False),
        ("lab/vision/../secret", "lab/vision/*", False),
        ("lab/vision/a/json?x=", "lab/vision/*", False),
        ("lab/vision/a\n", "lab/vision/*", False),
        ("lab.example.elsewhere.example/a", "lab.example/*", False),
        ("a1b2", "a*", False),
        (f"sha256:{'0' * 64}", "*", False),
        ("db", "db", True),
    ],
)
def test_a_pattern_matches_names_of_images_and_nothing_else(image, pattern, expected):
    assert is_allowed(image, pattern) is expected


def test_its_program_reaches_the_container_which_is_isolated(lab, mock):
    keys = {"command": "serve 'a b'", "env": {"SEED": 7}, "ports": "80 5000/udp", "memory": "1 GB"}
    assert lab.put("mine", own(IMAGE, **keys)).state == "running"
    lab.put("preset", asking("container", 1, preset="web"))

    found = {unit.shares[0].slice: task for _, unit, task in tasks(mock)}
    mine = found["mine"]
    assert (mine.command, mine.env, mine.memory) == (["serve", "a b"], ["SEED=7"], 10**9)
    assert [*mine.ports] == ["80/tcp", "5000/udp"]
    assert mine.network != found["preset"].network == "bridge"


@pytest.mark.parametrize(
    ("tenant", "keys", "cause"),
    [
        ("beta", {"image": IMAGE}, "image: is for the operator alone"),
        ("alpha", {"image": "elsewhere.example/vision/a"}, "matches one of your images"),
        ("alpha", {"image": [IMAGE]}, "matches one of your images"),
        ("alpha", {"image": IMAGE, "isolate": False}, "isolate: is for the operator alone"),
        ("alpha", {"image": IMAGE, "preset": "web"}, "only one of them"),
        ("alpha", {"preset": "web", "command": "env"}, "only for your own image"),
        ("alpha", {}, "or else preset must be set"),
    ],
)
def test_what_is_not_its_own_is_refused(lab, tenant, keys, cause):
    with pytest.raises(ForbiddenError, match=cause):
        lab.put("mine", asking("container", 1, **keys), tenant)


def test_an_image_that_the_operator_no_longer_allows_is_stopped(lab, mock):
    lab.put("mine", own(IMAGE))
    lab.edit(tenants={"alpha": ALPHA | {"images": "other/*"}})
    assert (lab.state("mine"), [*tasks(mock)]) == ("invalid", [])


def test_memory_and_storage_are_limited_over_all_slices_with_kept_results(lab, mock):
    lab.edit(tenants={"alpha": ALPHA | {"max_memory": "1 GB", "max_storage": "150 MB"}})
    lab.put("first", asking("container", 1, preset="web", duration="1h"))

    with pytest.raises(ForbiddenError, match="memory to 1012 MB, over your limit of 1000 MB"):
        lab.put("second", own(IMAGE, memory="500 MB", storage="1 MB"))
    with pytest.raises(ForbiddenError, match="storage to 151 MB"):
        lab.put("second", own(IMAGE, memory="16 MB", storage="51 MB"))
    assert lab.put("later", own(IMAGE, start=lab.at(7200), duration="1h")).state == "booked"
    lab.delete("later")

    [folder] = mock.folder.glob("*/*/results/first@alpha")
    (folder / "model").write_bytes(bytes(60_000_000))
    lab.step()
    assert lab.put("first", asking("container", 2, preset="web")).state == "running"
    lab.delete("first")
    with pytest.raises(ForbiddenError, match=r"Results that you can delete take 60\.0"):
        lab.put("second", own(IMAGE))
    assert lab.put("second", own(IMAGE, storage="80 MB")).state == "running"


def test_it_is_placed_and_booked_only_where_it_can_be_isolated(lab, mock):
    mock.lack("server1.example", "isolation of containers")
    lab.step(RECHECK)

    assert lab.put("one", own(IMAGE, 4)).allocation == {"b": 4}
    assert lab.put("two", own(IMAGE, 4)).state == "rejected"
    assert lab.put("preset", asking("container", 4, preset="web")).allocation == {"a": 4}
    lab.put("later", own(IMAGE, 1, start=lab.at(600), duration="1h"))
    assert [*lab.loop.plan.decision.calendar.promised["later"].load] == ["b"]

    mock.lack("server2.example", "isolation of containers")
    lab.step(RECHECK)
    assert lab.state("one") == "running"
    assert lab.slices()["two"].reason == "no node in service in d1 can isolate a container"


def test_an_image_that_cannot_be_had_evicts_nothing_and_its_tenant_is_told(lab, mock):
    lab.edit(nodes={"a": node(1)})
    lab.put("cheap", asking("container", 5, preset="web"), "beta")
    before = lab.programs("cheap")
    mock.lack("server1.example", f"image {IMAGE}0")

    answer = lab.put("dear", own(f"{IMAGE}0", 5, value=9))

    assert answer.state == "failed"
    assert f"it has no image {IMAGE}0, and is not allowed to pull any" in answer.reason
    assert "server1" not in answer.reason
    assert lab.programs("cheap") == before
    lab.edit(container=LAB["container"] | {"pull": "missing"})
    assert lab.state("dear") == "running"


def test_a_finished_job_keeps_no_old_egress_open(lab, mock):
    lab.edit(nodes={"a": node(1)}, container=LAB["container"] | {"egress": "192.0.2.7"})
    lab.put("a-job", own(IMAGE, 5, once=True))
    lab.step(5)
    lab.put("web", own(IMAGE))
    [rules] = mock.folder.glob("a/*/firewall.nft")
    assert (lab.state("a-job"), "192.0.2.7/32 return" in rules.read_text()) == ("done", True)
    before = lab.programs("web")

    lab.edit(container=LAB["container"] | {"egress": "192.0.2.8"})
    lab.put("a-job", own(IMAGE, 5, once=True, duration="1h"))

    assert re.findall(r"daddr (\S+) return", rules.read_text()) == ["192.0.2.8/32"]
    assert (lab.state("a-job"), lab.programs("web")) == ("done", before)


def test_a_bookings_tag_goes_with_it(lab, mock):
    def tags():
        with mock.world() as simulation:
            return [tag for each in simulation.state.machines.values() for tag in each.tags]

    lab.put("later", asking("container", 1, preset="web", start=lab.at(600), duration="1h"))
    eventually(lambda: [each.state for each in lab.slices()["later"].images.values()] == ["ready"])
    assert len(tags()) == 1

    lab.delete("later")
    eventually(lambda: not tags())


def test_apply_pulls_before_it_changes_anything(tmp_path, mock, control):
    file = write_testbed(
        tmp_path / "lab.yaml",
        nodes={"a": node(1)},
        container={"pull": "missing"},
        slices={"web": own(IMAGE)},
    )
    mock.lack("server1.example", f"image {IMAGE}")
    mock.lack("server1.example", "registry")
    with pytest.raises(ApplyError, match=r"(?s)cannot be pulled: .*Nothing was changed"):
        control.apply(load_testbed(file))

    with mock.world() as simulation:
        simulation.state.machine("server1.example").lacks.remove("registry")
    assert control.apply(load_testbed(file)).slices["web"].admitted


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"egress": ["192.0.2.7/24"]}, r"egress\[0\]: should be internet, or IPv4 addresses"),
        ({"egress": "::/0"}, "should be internet"),
        ({"network": "10.0.0.0/25"}, "should be from a /12 to a /24"),
        ({"pull": "sometimes"}, "never"),
    ],
)
def test_mistakes_in_the_section_are_named(tmp_path, section, cause):
    with pytest.raises(InputError, match=cause):
        load_testbed(write_testbed(tmp_path / "lab.yaml", nodes={"a": node(1)}, container=section))


def test_commands_run_only_in_a_tenants_own_image(tmp_path, mock):
    nodes = {"a": node(1), "b": node(2, cluster="d2")}
    lab = Served(tmp_path / "lab.yaml", mock).start(LAB | {"nodes": nodes})
    try:
        lab.alpha.put("a", own(IMAGE) | {"demand": {"d1": 1, "d2": 1}})  # named as a node is
        lab.alpha.put("preset", asking("container", 1, preset="web"))
        lab.alpha.put("waiting", own(IMAGE, 99))
        for caller, name, keys, code in [
            (lab.beta, "a", {"node": "b"}, 404),
            (lab.nobody, "a", {"node": "b"}, 401),
            (lab.alpha, "b", {}, 404),
            (lab.alpha, "preset", {}, 403),
            (lab.alpha, "waiting", {}, 409),
            (lab.alpha, "a", {}, 409),
            (lab.alpha, "a", {"node": "c"}, 422),
            (lab.alpha, "a", {"node": "b", "env": {"A=": "b"}}, 422),
            (lab.alpha, "a", {"node": "b", "user": "root"}, 422),
        ]:
            with command(caller, name, "id", expect=code, **keys):
                pass
        with command(lab.alpha, "a", "id", node="b") as messages:
            first, last = messages
        assert (first["node"], first["simulated"], last) == ("b", True, {"exit_code": 0})
    finally:
        lab.stop()
