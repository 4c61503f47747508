import pytest

from sledge import InputError
from sledge.replay import load_scenario
from tests.replay.scenarios import job, submit, write_lab, write_scenario
from tests.rigs.cli import PROJECT, sledge

HEADING = "version: 1\ntestbed: lab.yaml\nduration: 1m\nevents:\n"
FIRST = "  - {at: 0s, submit: {tc1: {service: transcode, demand: {d1: 1}}}}\n"


@pytest.fixture
def file(tmp_path):
    write_lab(tmp_path)
    return tmp_path / "scenario.yaml"


def mistakes(file):
    with pytest.raises(InputError) as refusal:
        load_scenario(file)
    return [str(each).removeprefix(f"{file}:") for each in refusal.value.mistakes]


@pytest.mark.parametrize(
    ("event", "complaint"),
    [
        ("{at: 5, withdraw: [tc2]}", 'tc2: is not submitted at that time. Did you mean "tc1"?'),
        ("{at: 5, fail: [edge9]}", "edge9: is not a node of the testbed. Did you mean"),
        ("{at: 5, fail: [edge1, edge1]}", "edge1: has already failed"),
        ("{at: 5, recover: [edge1]}", "edge1: has not failed"),
        ("{at: 2m, withdraw: [tc1]}", "at: is after the end, at 60 s"),
        ("{at: -1, withdraw: [tc1]}", 'at: "-1" is negative'),
        ("{at: soon, withdraw: [tc1]}", 'at: "soon" is not an amount'),
        ("{withdraw: [tc1]}", "at: is missing"),
        ("{at: 5}", "does nothing"),
        ("{at: 5, withdaw: [tc1]}", 'is not a known key. Did you mean "withdraw"?'),
        ("{at: 5, at: 6, withdraw: [tc1]}", "at: is repeated"),
        ("{at: 5, submit: {a: {service: lte, demand: {d7: 3}}}}", 'there is no cluster "d7"'),
        ("{at: 5, submit: {../a: {service: lte, demand: {d1: 3}}}}", "should be a name"),
        (
            "{at: 5, withdraw: tc1, submit: {tc1: {service: transcode, demand: {d1: 2}}}}",
            "does two opposite things to tc1",
        ),
        (
            "{at: 5, submit: {a: {service: transcode, demand: {d1: 1}, beside: tc2}}}",
            'a.beside: there is no slice "tc2". Did you mean "tc1"?',
        ),
        (
            "{at: 5, submit: {a: {service: transcode, demand: {d1: 1}, beside: tc1, tenant: b}}}",
            "a.beside: tc1 is another tenant's slice",
        ),
        ("later", "should be a mapping"),
    ],
)
def test_a_bad_event_is_refused_with_its_line(file, event, complaint):
    file.write_text(f"{HEADING}{FIRST}  - {event}\n")
    [mistake] = mistakes(file)
    assert mistake.startswith("6: events[1]")
    assert complaint in mistake


def test_a_follower_may_outlast_its_leader(file):
    follower = "{at: 0s, submit: {a: {service: transcode, demand: {d1: 1}, beside: tc1}}}"
    file.write_text(f"{HEADING}{FIRST}  - {follower}\n  - {{at: 5, withdraw: tc1}}\n")
    assert list(load_scenario(file).steps[-1].testbed.slices) == ["a"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "1: is not a scenario file"),
        ("version: 1\nname: lab\nnodes: {}\n", "1: is a testbed file"),
        (HEADING.replace("lab.yaml", "gone.yaml") + FIRST, "2: testbed: there is no file"),
        (HEADING.replace("version: 1", "version: 2") + FIRST, "1: version: is 2"),
        (HEADING.replace("1m", "0") + FIRST, "3: duration: should be greater than 0"),
        (HEADING + "  []\n", "4: events: is empty"),
    ],
)
def test_a_bad_heading_is_refused_with_its_line(file, text, complaint):
    file.write_text(text)
    [mistake] = mistakes(file)
    assert mistake.startswith(complaint)


def test_all_mistakes_are_listed_and_none_twice(file):
    file.write_text(
        f"{HEADING}"
        "  - {at: 0, submit: {tc1: {service: transcode, demand: {d1: lots}}}}\n"
        "  - {at: 1, withdraw: [tc1]}\n"
        "  - {at: 2, fail: [nowhere]}\n"
    )
    assert [mistake.partition(":")[0] for mistake in mistakes(file)] == ["5", "7"]


def test_an_event_that_would_evict_a_pinned_slice_is_refused_beforehand(tmp_path):
    events = [submit(0, tc1=job(1, preemptible=False)), submit(9, tc1=job(99, preemptible=False))]
    [mistake] = mistakes(write_scenario(tmp_path, events))
    assert "events[1]: tc1 is running and not preemptible" in mistake


def test_events_may_come_in_any_order_and_those_of_one_time_are_one_decision(tmp_path):
    events = [{"at": "0.5 min", "withdraw": "a"}, submit("0s", a=job(1)), submit(30, b=job(1))]
    steps = load_scenario(write_scenario(tmp_path, events)).steps
    assert [(step.at, [*step.testbed.slices]) for step in steps] == [(0, ["a"]), (30, ["b"])]


def test_the_testbeds_own_slices_are_left_out(tmp_path):
    write_lab(tmp_path, slices={"own": job(1)})
    [step] = load_scenario(write_scenario(tmp_path, [submit(0, a=job(1))])).steps
    assert [*step.testbed.slices] == ["a"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(file, encoding):
    file.write_text(f"title: Été\n{HEADING}{FIRST}", encoding=encoding, newline="\r\n")
    scenario = load_scenario(file)
    assert (scenario.title, scenario.duration, len(scenario.steps)) == ("Été", 60, 1)


@pytest.mark.slow
def test_validate_takes_a_scenario_too():
    checked = sledge("validate", PROJECT / "scenarios/neighbours-unlimited.yaml", "--json")
    assert checked.json["slices"] == ["live", "greedy1", "greedy2"]


@pytest.mark.slow
def test_a_mistake_in_the_last_event_stops_replay_before_anything_is_made(file, tmp_path):
    file.write_text(f"{HEADING}{FIRST}  - {{at: 59, withdraw: [tc2]}}\n")
    options = ("--dry-run", "--mock-state", tmp_path / "mock", "--out", tmp_path / "run")
    assert f"{file}:6:" in sledge("replay", file, *options, expect=2).err
    assert {each.name for each in tmp_path.iterdir()} == {"lab.yaml", "scenario.yaml"}


def test_a_testbed_file_is_refused_with_the_names_of_the_scenarios_beside_it(file):
    file.write_text("version: 1\nname: lab\nnodes: {}\n")
    file.with_name("play.yaml").write_text("events: []\n")
    file.with_name("broken.yaml").write_text("[")
    [mistake] = mistakes(file)
    assert mistake.endswith("The scenarios beside it are play.yaml")
