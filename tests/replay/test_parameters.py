"""A scenario's parameters, and the values that stand in for them."""

import pytest

from sledge import InputError
from sledge.replay import load_scenario, replay
from tests.replay.scenarios import job, submit, write_lab, write_scenario
from tests.rigs.labs import asking, node

AWKWARD = ["two words", 'it\'s "quoted"', "a: b, [c] # d", "{{ word }}", "$HOME \\1 \n- é", "", "~"]


def running(command):
    return {"at": 0, "run": {"probe": {"target": "edge1", "command": command}}}


def words(scenario):
    return list(scenario.steps[0].commands[0].words)


def test_a_value_replaces_the_default_in_values_and_keys(tmp_path):
    events = [submit("{{at}}", **{"{{ who }}-job": job("{{ cores }} cores")})]
    defaults = {"cores": 1, "who": "ada", "at": "5s"}
    file = write_scenario(tmp_path, events, parameters=defaults)

    [step] = load_scenario(file).steps
    assert (step.at, step.testbed.slices["ada-job"].demand) == (5, {"d1": 1})
    scenario = load_scenario(file, parameters={"cores": 0.25, "who": "bo"})
    assert scenario.steps[0].testbed.slices["bo-job"].demand == {"d1": 0.25}
    assert scenario.parameters == {"cores": "0.25", "who": "bo", "at": "5s"}


@pytest.mark.parametrize("value", AWKWARD)
def test_a_value_stays_one_word_of_a_command_and_is_recorded_so(tmp_path, mock, value):
    write_lab(tmp_path, nodes={"edge1": node(1, storage="10 GB")})
    web = asking("container", 1, image="lab/web", command="serve --motd={{ word }} '{{ word }}'")
    events = [running(["echo", "{{ word }}"]), submit(0, web=web)]
    file = write_scenario(tmp_path, events, parameters={"word": "x"}, duration=1)
    scenario = load_scenario(file, parameters={"word": value})
    run = replay(scenario, tmp_path / "run", mock, report=False)

    assert run.manifest.parameters == {"word": value}
    for each in (scenario, load_scenario(run.folder / "inputs/scenario.yaml")):
        assert words(each) == ["echo", value]
        assert each.steps[0].testbed.slices["web"].command == ("serve", f"--motd={value}", value)


def test_a_scenario_without_parameters_keeps_its_braces_and_dollars(tmp_path):
    command = ["sh", "-c", "echo {{ name }} {{name}} ${HOME} $1 {% raw %} {#"]
    assert words(load_scenario(write_scenario(tmp_path, [running(command)]))) == command


def test_with_parameters_only_a_name_in_double_braces_is_replaced(tmp_path):
    kept = "{{.State}} {{ json .Id }} ${n} $n {n} %{time_total} {% n %}"
    file = write_scenario(tmp_path, [running(["echo", kept, "{{{ n }}}"])], parameters={"n": 1})
    assert words(load_scenario(file)) == ["echo", kept, "{1}"]


HEADING = "version: 1\ntestbed: lab.yaml\nduration: 9s\n"
EVENT = "events:\n  - at: 0s\n    submit:\n      a: {service: transcode, demand: {d1: %s}}\n"


@pytest.mark.parametrize(
    ("declared", "demand", "given", "error"),
    [
        ("{cores: 1}", '"{{ core }}"', {}, ':8: events.*d1: .* "core". Did you mean "cores"'),
        ("{cores: 1}", "{{ cores }}", {}, r':8: .* Put "\{\{ NAME \}\}" in quotes'),
        ("{cores: 1}", '"{{ cores }}"', {"core": 2}, 'no parameter "core". Did you mean "cores"'),
        ("{cores: 1}", '"{{ cores }}"', {"cores": "1, d2: 1"}, ":8: events.*demand.d1: "),
        ("{cores: 1}", '"{{ cores }}"', {"cores": "\udcff"}, "should be UTF-8 text"),
        ("{cores: }", '"{{ cores }}"', {}, ":4: parameters.cores: has no default"),
        ("{cores: [1, 2]}", "1", {}, ":4: parameters.cores: should be a single value"),
        ("{2x: 1}", "1", {}, ":4: parameters.2x: should be a letter"),
        ("[cores]", "1", {}, ":4: parameters: should be a mapping"),
        ("{c: d1}", '1, "{{ c }}": 2', {}, 'repeats the key "d1"'),
        ("", "1", {"cores": 2}, 'no parameter "cores". Declare it'),
    ],
)
def test_mistakes_name_their_place_and_cause(tmp_path, declared, demand, given, error):
    write_lab(tmp_path)
    file = tmp_path / "scenario.yaml"
    file.write_text(f"{HEADING}parameters: {declared}\n{EVENT % demand}")
    with pytest.raises(InputError, match=error):
        load_scenario(file, parameters=given)


def test_a_parameter_that_changes_nothing_gets_a_warning(tmp_path, caplog):
    load_scenario(write_scenario(tmp_path, [submit(0, a=job(1))], parameters={"cores": 1}))
    assert "parameters.cores: changes nothing" in caplog.text
