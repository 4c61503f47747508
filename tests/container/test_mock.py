"""Container slices on the mock: their keys, admission, ports, results and ends."""

import json
import re

import pytest

from sledge import InputError, Policy, load_testbed
from sledge.control import ApplyError
from sledge.hosts.helper.kept_results import folder_name
from sledge.services.container.settings import ContainerSection
from tests.container.rig import HOST, SECRET, Timed, actions, job, results
from tests.rigs.cli import write_testbed
from tests.rigs.labs import asking, identities, node, tasks


@pytest.fixture
def mock(tmp_path):
    with Timed(tmp_path / "mock") as mock:
        yield mock


def findings(control, testbed):
    return " ".join(text for unit in control.status(testbed).units for text in unit.findings)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"image": None}, "slices.ml: needs an image, or a preset"),
        ({"image": "a b"}, "image: should be the name of an image"),
        ({"preset": "webb"}, 'there is no preset "webb". Did you mean "web"?'),
        ({"ports": ["80:8000"]}, "The node's port is chosen for you"),
        ({"ports": [0]}, "should be a port of the container"),
        ({"ports": [80, "80/TCP"]}, "has 80/tcp twice"),
        ({"command": "echo 'a"}, "has a quote that is not closed"),
        ({"env": {"A B": SECRET}}, "should be the name of a variable"),
        ({"env": {"A": f"{SECRET}\0"}}, "env.A: should be text with no null character"),
        ({"env": ["A=1", SECRET]}, "slices.ml.env: entry 2 should be NAME=value"),
        ({"memory": "1 MB"}, "slices.ml.memory"),
        ({"storage": 0}, "slices.ml.storage"),
        ({"volumes": ["/:/host"]}, "sees none of the node's files"),
    ],
)
def test_a_mistake_is_named_and_quotes_no_variable(lab, keys, error):
    with pytest.raises(InputError, match=re.escape(error)) as refusal:
        lab(top={"container": {"presets": {"web": {"image": "web"}}}}, ml=job(**keys))
    assert SECRET not in str(refusal.value)


def test_a_slice_overrides_its_preset_and_words_stay_as_typed(lab):
    preset = {"image": "web", "command": "serve '$HOME *'", "env": {"A": 1, "B": 2}, "ports": 80}
    asked = asking("container", 1, preset="web", env={"B": True}, entrypoint=["sleep", 1.5])
    testbed = lab(top={"container": {"presets": {"web": preset}}}, ml=asked)
    merged = testbed.slices["ml"].job(testbed.settings(ContainerSection))
    assert (merged.entrypoint, merged.command) == (("sleep", "1.5"), ("serve", "$HOME *"))
    assert (merged.image, merged.env, merged.ports) == ("web", {"A": "1", "B": "true"}, ("80/tcp",))


def test_limits_change_live_and_a_new_variable_restarts_it_unseen(control, mock, lab):
    control.apply(lab(ml=job(env={"KEY": SECRET})))
    before = identities(mock)
    resized = lab(ml=job(2, memory="1 GB", storage="2 GB", env={"KEY": SECRET}))
    assert actions(control.apply(resized)) == {"container-ml": "update"}
    [(_, _, task)] = tasks(mock)
    assert (task.quota, task.memory, identities(mock)) == (200_000, 10**9, before)
    assert not control.apply(resized).changes

    plan = control.apply(lab(ml=job(env={"KEY": f"{SECRET}!"})))
    assert [change.why for change in plan.changes] == ["Its settings have changed: env."]
    shown = [plan.to_dict(), plan.changes[0].unit, resized.slices, tasks(mock)[0][2].labels]
    assert SECRET not in repr(shown)


def test_a_variable_of_any_name_is_the_containers_own(control, lab):
    testbed = lab(ml=job(entrypoint="run", env={"SLEDGE_FILES": "{"}))
    control.apply(testbed)
    assert not control.apply(testbed).changes


def test_memory_is_given_back_before_another_slice_gets_it(control, lab):
    control.apply(lab(ml=job(1, memory="3 GB")))
    [change] = control.plan(lab(ml=job(2, memory="1 GB"))).changes
    assert (change.shrunk.cores, change.shrunk.memory) == (1, 10**9)


def test_memory_and_storage_are_admitted_and_a_job_is_not_split(control, lab):
    nodes = {
        "a": node(1, memory="4 GB", storage="1 GB"),
        "b": node(2, memory="1 GB", storage="1 GB"),
    }
    plan = control.plan(
        lab(
            nodes,
            big=job(memory="3 GB", value=2),
            other=job(memory="2 GB"),
            wide=job(6),
            film=asking("transcode", 1, output="mp4", storage="2 GB"),
        )
    )
    assert plan.slices["big"].allocation == {"a": 1}
    assert "of memory" in plan.slices["other"].reason
    assert "must fit on one node" in plan.slices["wide"].reason
    assert "2000 are needed" in plan.slices["film"].reason


def test_a_missing_image_is_named_and_keeps_no_other_slice_from_starting(control, mock, lab):
    control.apply(lab(ml=job(image="gone")))
    mock.lack(HOST, "image gone")
    testbed = lab(ml=job(image="gone"), other=job())
    assert actions(control.apply(testbed)) == {"container-other": "start"}
    assert [check.name for check in control.doctor(testbed) if not check.passed] == ["image gone"]
    control.destroy(testbed)
    with pytest.raises(ApplyError, match=r"image gone: .* `docker pull gone`") as failure:
        control.apply(testbed)
    assert failure.value.slices == {"ml"}


def test_an_exit_code_and_a_kill_for_lack_of_memory_are_named_and_repaired(control, mock, lab):
    testbed = lab(x=job(once=True), y=job(memory="64 MB"), z=job())
    control.apply(testbed)
    mock.crash("a", "container-x", code=3)
    mock.exhaust_memory("a", "container-y")
    mock.crash("a", "container-z", code=0)
    assert {change.unit.name: change.why for change in control.apply(testbed).changes} == {
        "container-x": "lab/job:1 stopped with exit code 3.",
        "container-y": "lab/job:1 was killed for lack of memory. Its limit is 64 MB.",
        "container-z": "lab/job:1 stopped with exit code 0.",
    }
    assert control.status(testbed).healthy


def test_a_kill_that_docker_did_not_flag_still_points_to_memory(control, mock, lab):
    control.apply(testbed := lab(x=job(memory="64 MB")))
    mock.crash("a", "container-x", code=137)
    [change] = control.plan(testbed).changes
    assert change.why == (
        "lab/job:1 stopped with exit code 137. "
        "Unless someone sent it SIGKILL, it was killed for lack of memory. Its limit is 64 MB."
    )


@pytest.mark.parametrize(
    "once", [job(5, once=True), asking("transcode", 5, once=True, output="mp4")]
)
def test_a_done_job_holds_no_cpu_and_nothing_but_an_edit_runs_it_again(control, mock, lab, once):
    def stays_done(testbed, policy=None):
        plan = control.apply(testbed, policy)
        assert plan.slices["ml"].done
        assert "ml" not in [unit.shares[0].slice for _, unit, _ in tasks(mock)]
        return plan

    testbed = lab(ml=once | {"value": 2}, next=job(5))
    assert not control.apply(testbed).slices["next"].admitted
    mock.seconds += 60
    assert control.status(testbed).healthy
    assert actions(stays_done(testbed)) == {"container-next": "start"}
    assert control.status(testbed).states == {"ml": "done", "next": "running"}
    assert not stays_done(testbed).changes

    mock.reboot(HOST)
    assert actions(stays_done(testbed)) == {"container-next": "restart"}
    stays_done(lab({"a": node(1, cores=8)}, ml=once | {"demand": {"d1": 2}, "storage": "9 GB"}))
    stays_done(lab({"a": node(1, out_of_service=True), "b": node(2)}, ml=once))
    for failed in lab(ml=once | {"end": "2999-01-01T00:00Z"}, new=job()), lab(new=job()):
        mock.fail("ready", unit="container-new")
        with pytest.raises(ApplyError, match="were undone"):
            control.apply(failed)
        stays_done(lab(ml=once))

    again = control.apply(lab(ml=once), Policy(restart=frozenset({"ml"})))
    assert [*actions(again).values()] == ["restart"]
    mock.seconds += 60
    edit = {"command": "again"} if "image" in once else {"codec": "vp9"}
    assert [*actions(control.apply(lab(ml=once | edit))).values()] == ["restart"]


@pytest.mark.parametrize("silence", ["disconnect", "hang_docker"])
def test_a_done_job_is_not_repeated_elsewhere_while_its_node_is_silent(control, mock, lab, silence):
    control.apply(lab(ml=job(once=True)))
    mock.seconds += 60
    testbed = lab({"a": node(1), "b": node(2)}, ml=job(once=True))
    control.apply(testbed)
    getattr(mock, silence)(HOST)
    without = frozenset({"a"} if silence == "disconnect" else ())
    plan = control.apply(testbed, Policy(without=without))
    assert "the single run of ml" in plan.slices["ml"].reason
    assert tasks(mock) == []
    mock.mend()
    assert control.apply(testbed).slices["ml"].done


def test_results_count_against_storage_until_they_are_purged(control, mock, lab):
    nodes, second = {"a": node(1, storage="1 GB")}, job(storage="600 MB")
    control.apply(lab(nodes, ml=job(once=True, storage="600 MB")))
    mock.fill("a", megabytes=500)
    mock.seconds += 60
    both = lab(nodes, ml=job(once=True, storage="600 MB"), second=second | {"value": 9})
    assert not control.apply(both).slices["second"].admitted
    testbed = lab(nodes, second=second)
    for _ in range(2):
        assert not control.apply(testbed).slices["second"].admitted
    control.destroy(testbed)
    assert results(mock) == ["ml@default/filler", "ml@default/simulated.txt"]
    control.destroy(testbed, purge=True)
    assert list(mock.folder.glob("a/*")) == []
    assert control.apply(testbed).slices["second"].admitted


def test_a_finished_job_holds_only_the_storage_that_it_fills(control, mock, lab):
    nodes, first = {"a": node(1, storage="1 GB")}, job(once=True, storage="1 GB")
    control.apply(lab(nodes, first=first))
    mock.fill("a", megabytes=100)
    mock.seconds += 60
    plan = control.apply(
        lab(nodes, first=first, fits=job(storage="899 MB"), more=job(storage="2 MB", value=0.5))
    )
    assert (plan.slices["fits"].admitted, plan.slices["more"].admitted) == (True, False)


def test_storage_that_results_fill_is_still_shown_and_gets_the_blame(control, mock, lab):
    full = node(1, storage="1 GB")
    control.apply(lab({"a": full}, old=job(storage="1 GB")))
    mock.fill("a", megabytes=1000)
    control.apply(lab({"a": full}))
    testbed = lab({"a": full, "b": node(2)}, big=job(4.5, value=9), new=job())
    plan = control.plan(testbed)
    assert plan.slices["new"].cause.startswith("results of ended slices fill the storage")
    assert plan.nodes["a"].to_dict()["storage"] == {"capacity": 1000, "planned": 1000}
    shown = control.capacity(testbed).nodes["a"].resources["storage"]
    assert (shown.capacity, shown.own, shown.free) == (1000, 1000, 0)


def test_one_that_outgrows_its_storage_stays_stopped_until_it_has_room(control, mock, lab):
    testbed = lab(ml=job(storage="10 MB"), other=job())
    control.apply(testbed)
    others = {unit: pid for unit, pid in identities(mock).items() if "other" in unit.name}
    mock.fill("a", "container-ml", megabytes=9.9)
    assert control.status(testbed).healthy
    mock.fill("a", "container-ml", megabytes=12)
    assert identities(mock) == others
    assert control.status(testbed).states == {"ml": "down", "other": "running"}
    assert "outgrown its storage: they take 12.01 MB of 10 MB" in findings(control, testbed)
    assert not control.apply(testbed).changes

    for still in job(storage="11 MB"), job(storage="11 MB", command="other"):
        testbed = lab(ml=still, other=job())
        [warning] = control.apply(testbed).warnings
        assert re.match("ml stays stopped on a, .* to 13 MB or more", warning)
        assert identities(mock) == others
        assert "12.01 MB of 11 MB" in findings(control, testbed)
        assert not control.apply(testbed).changes

    testbed = lab(ml=job(storage="20 MB", command="other"), other=job())
    assert actions(control.apply(testbed)) == {"container-ml": "restart"}
    assert control.status(testbed).healthy


def test_another_tenant_under_the_same_name_starts_afresh(control, mock, lab):
    control.apply(lab(ml=job(tenant="ann", once=True)))
    mock.fill("a", megabytes=1)
    mock.seconds += 60
    assert actions(control.apply(lab(ml=job(tenant="bob", once=True)))) == {
        "container-ml": "restart"
    }
    assert results(mock) == ["ml@ann/filler", "ml@ann/simulated.txt", "ml@bob/simulated.txt"]
    odd = [
        folder_name("ml", tenant) for tenant in ("../ann", "a b", "a_b", "é" * 900, "Ann", "ann")
    ]
    assert len(set(odd)) == len(odd)
    assert all(re.fullmatch(r"ml@\w{1,63}", name, re.ASCII) for name in odd)


def ports(plan, name):
    return [int(port) for port in re.findall(r":(\d+)", plan.slices[name].remarks["address"])]


def test_each_port_keeps_an_address_that_every_output_shows(control, mock, lab):
    testbed = lab(web=job(ports=[8000, "53/udp"]))
    plan = control.apply(testbed)
    remarks = plan.slices["web"].remarks
    assert re.fullmatch(rf"{HOST}:1\d{{4}}, {HOST}:1\d{{4}}", remarks["address"])
    assert (remarks["port"], len(set(ports(plan, "web")))) == ("8000, 53/udp", 2)
    assert remarks.items() <= control.status(testbed).to_dict()["slices"]["web"].items()
    control.destroy(testbed)
    assert control.apply(testbed).slices["web"].remarks == remarks

    named = lab(top={"container": {"address": "edge.example"}}, web=job(ports=[8000, "53/udp"]))
    assert actions(control.apply(named)) == {"container-web": "update"}
    assert control.status(named).slices["web"].remarks["address"].startswith("edge.example:")


def test_another_testbeds_port_is_passed_over_even_while_it_is_stopped(control, mock, tmp_path):
    def lab(name, first_port):
        keys = {"nodes": {"a": node(1)}, "slices": {"web": job(ports=80)}, "name": name}
        section = {"first_port": first_port}
        return load_testbed(write_testbed(tmp_path / f"{name}.yaml", container=section, **keys))

    [held] = ports(control.apply(lab("one", 30_000)), "web")
    [drawn] = ports(control.plan(lab("two", 10_000)), "web")
    mock.crash("a")
    clashing = lab("two", 10_000 + held - drawn)
    assert ports(control.apply(clashing), "web") == [held + 1]
    assert ports(control.apply(lab("one", 30_000)), "web") == [held]
    assert not control.apply(clashing).changes


def test_a_lost_record_of_its_terms_is_written_again_with_no_restart(control, mock, lab):
    testbed = lab(ml=job(storage="10 MB", ports=80))
    control.apply(testbed)
    [file] = mock.folder.glob("a/*/deadlines/*")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"storage": "lots"}))
    assert actions(control.apply(testbed)) == {"container-ml": "update"}
    mock.fill("a", megabytes=11)
    assert tasks(mock) == []
