"""Sweeps over a scenario's parameters: their order, their tables and plots, and going on."""

import json
import os
import pty
import subprocess
from contextlib import suppress
from xml.etree import ElementTree

import pandas
import pytest

from sledge import Controller, HostError, InputError, SledgeError, load_testbed
from sledge.replay import read_sweep, sweep
from tests.replay.scenarios import job, submit, write_lab, write_scenario
from tests.rigs.cli import COMMAND, PROJECT, sledge
from tests.rigs.labs import node
from tests.test_manual import blocks


@pytest.fixture
def file(tmp_path):
    """A job on a node with five cores to give, which a rival outbids halfway if it needs room."""
    write_lab(tmp_path, nodes={"edge1": node(1)})
    events = [submit(0, a=job("{{ cores }}")), submit(10, b=job("{{ rival }}", value=9))]
    return write_scenario(tmp_path, events, duration=20, parameters={"cores": 1, "rival": 1})


@pytest.fixture
def out(tmp_path):
    return tmp_path / "sweep"


def summary(out):
    return pandas.read_csv(out / "summary.csv")


def texts(svg):
    return {text.strip() for text in ElementTree.parse(svg).getroot().itertext()}


def fail_once(monkeypatch, method, call, error):
    """Make one call of a Controller's method raise, counting from 1."""
    real, calls = getattr(Controller, method), []

    def failing(*args):
        calls.append(args)
        if len(calls) == call:
            raise error
        return real(*args)

    monkeypatch.setattr(Controller, method, failing)


def test_sweeps_give_their_product_and_every_setting_is_played_before_any_again(file, out, mock):
    seen = []
    values = {"cores": [1, 3], "rival": [1, 4]}
    sweep(file, out, values, mock, repeat=2, report=False, on_run=seen.append)

    table = summary(out)
    order = [(c, r, n) for n in (1, 2) for c in (1, 3) for r in (1, 4)]
    assert [*table[["cores", "rival", "repetition"]].itertuples(index=False)] == order
    assert [(each.done, each.total) for each in seen] == [(done, 8) for done in range(8)]
    assert seen[3].run == "cores=3, rival=4, repetition 1"
    assert seen[0].seconds_left is None
    assert all(each.seconds_left > 0 for each in seen[1:])
    assert {*table.outcome} == {"completed"}
    assert {*table.simulated} == {1}
    # With 3 cores and 4, `a` is evicted for half of the run.
    assert [*table["a.granted_cores"]] == [1, 1, 3, 1.5] * 2
    assert [*table.admitted_value] == [5.5, 5.5, 5.5, 5] * 2
    assert [*table["b.cores"]] == pytest.approx([*table.rival], rel=0.05)
    assert read_sweep(out).runs[3].run.manifest.parameters == {"cores": "3", "rival": "4"}


@pytest.mark.slow
def test_what_real_commands_print_is_averaged_and_plotted_with_its_interval(tmp_path, out, name):
    here = {"cluster": "d1", "host": "local", "cores": 2, "workdir": tmp_path / "work"}
    write_lab(tmp_path, name=name, nodes={"edge1": here}, lte={})
    # The run numbered n prints n * size - 1, and n * size + 1.
    count = (
        'echo >> "$1"; n=$(($(wc -l < "$1") * $0)); echo ms=$((n - 1)) size=7; echo ms=$((n + 1))'
    )
    probe = {"target": "edge1", "command": ["sh", "-c", count, "{{ size }}", f"{tmp_path}/n"]}
    events = [{"at": 0, "run": {"probe": probe}}]
    file = write_scenario(tmp_path, events, duration=0.1, parameters={"size": 1})
    seen = []
    sweep(file, out, {"size": [1, 10]}, repeat=2, on_run=seen.append)

    table = summary(out)
    assert [*table.ms] == [1, 20, 3, 40]
    assert ([*table["size"]], {*table["probe:size"]}) == ([1, 10, 1, 10], {7})
    means = pandas.read_csv(out / "means.csv").query("measurement == 'ms'")
    assert [*means["mean"]] == [2, 30]
    assert [*means.margin] == pytest.approx([12.706, 127.06])  # Student's t, for two runs
    assert seen[0].seconds_left == pytest.approx(0.4)
    page = (out / "report.html").read_text()
    assert (out / "plots/size.svg").read_text() in page
    assert {"ms", "size", "Means against size"} <= texts(out / "plots/size.svg")
    assert "± 130" in page
    assert "imulated" not in page


@pytest.mark.parametrize(
    ("method", "call", "outcome"), [("apply", 4, "failed"), ("claim", 2, "not started")]
)
def test_a_failed_run_ends_no_other_and_is_played_again_later(
    file, out, mock, monkeypatch, method, call, outcome
):
    fail_once(monkeypatch, method, call, HostError("edge1 is gone"))
    played = sweep(file, out, {"cores": [1, 2, 3]}, mock, report=False)

    table = summary(out)
    assert [*table.outcome] == ["completed", outcome, "completed"]
    assert [*table["a.cores"].isna()] == [False, True, False]
    assert "edge1 is gone" in read_sweep(out).runs[1].errors[0]
    assert len(played.completed) == 2

    seen = []
    sweep(file, out, {"cores": [1, 2, 3]}, mock, report=False, on_run=seen.append)
    assert [each.run for each in seen] == ["cores=2, repetition 1"]
    assert {*summary(out).outcome} == {"completed"}


def test_an_interrupted_sweep_goes_on_where_it_stopped(file, out, mock, monkeypatch):
    fail_once(monkeypatch, "apply", 4, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        sweep(file, out, {"cores": [1, 2, 3]}, mock, report=False)
    assert [*summary(out).outcome] == ["completed", "interrupted"]
    first = (out / "runs/01-01/run.json").stat().st_mtime_ns

    seen = []
    sweep(file, out, {"cores": [1, 2, 3]}, mock, repeat=2, report=False, on_run=seen.append)
    assert [each.done for each in seen] == [1, 2, 3, 4, 5]
    assert [*summary(out).outcome] == ["completed"] * 6
    assert (out / "runs/01-01/run.json").stat().st_mtime_ns == first
    assert "interrupted" in (out / "attempts/02-01.1/run.json").read_text()


@pytest.mark.parametrize("carried", ["a", "someone-elses"])
def test_after_a_kill_a_sweep_ends_the_slices_that_it_left_and_no_others(file, out, mock, carried):
    sweep(file, out, {"cores": [1]}, mock, report=False)
    manifest = out / "runs/01-01/run.json"
    manifest.write_text(manifest.read_text().replace("completed", "unfinished"))
    write_lab(file.parent, nodes={"edge1": node(1)}, slices={carried: job(1)})
    testbed = load_testbed(file.with_name("lab.yaml"))
    with Controller(mock) as control:
        control.apply(testbed)
        if carried == "a":
            assert sweep(file, out, {"cores": [1]}, mock, report=False).completed
        else:
            with pytest.raises(SledgeError, match="is carrying someone-elses"):
                sweep(file, out, {"cores": [1]}, mock, report=False)
            assert control.status(testbed).slices[carried].admitted


def test_a_folder_with_something_else_is_never_overwritten(file, out, mock):
    def play(folder=out, values=(1,), **options):
        return sweep(file, folder, {"cores": values}, mock, report=False, **{"repeat": 2} | options)

    def meanwhile(_):
        with pytest.raises(InputError, match="another sweep is playing"):
            play()

    play(on_run=meanwhile)
    before = (out / "summary.csv").read_text()
    for options, error in [
        ({"values": [2]}, "other values"),
        ({"parameters": {"rival": 2}}, "other values"),
        ({"algorithm": "v-esp"}, "algorithm=o-esp"),
        ({"repeat": 1}, "--repeat 2"),
        ({"folder": out / "runs/01-01"}, "already holds run.json"),
    ]:
        with pytest.raises(InputError, match=error):
            play(**options)
    file.write_text(file.read_text().replace("value: 9", "value: 8"))
    with pytest.raises(InputError, match="another scenario"):
        play()
    assert (out / "summary.csv").read_text() == before


@pytest.mark.parametrize(
    ("values", "options", "error"),
    [
        ({"cores": [1, "lots"]}, {}, "demand.d1: .*\nThat is with cores=lots."),
        ({"cores": [1, 1]}, {}, "a value twice"),
        ({"cores": "12"}, {}, "needs a list"),
        ({"cores": [1]}, {"parameters": {"cores": 2}}, "both set and swept"),
        ({"cores": [1, 2]}, {"repeat": 10_000}, "20,000 runs"),
    ],
)
def test_every_value_is_checked_before_the_first_run(file, out, mock, values, options, error):
    with pytest.raises(InputError, match=error):
        sweep(file, out, values, mock, **options)
    assert not out.exists()


@pytest.mark.slow
def test_values_of_any_characters_reach_the_table_and_the_page_whole(tmp_path, out):
    probe = {"target": "edge1", "command": "echo {{ word }} {{ fixed }}"}
    events = [{"at": 0, "run": {"probe": probe}}]
    file = write_scenario(tmp_path, events, duration=1, parameters={"word": "x", "fixed": "x"})
    swept = 'word="a,b\n""c""", <b>$é$/..,=1+1'
    options = ("--dry-run", "--out", out, "--set", "fixed=k=v,w", "--sweep", swept)
    printed = sledge("replay", file, *options, "--json")

    values = ['a,b\n"c"', "<b>$é$/..", "=1+1"]
    assert [each["parameters"]["word"] for each in printed.json["runs"]] == values
    assert [run.run.commands[0].command[1:] for run in read_sweep(out).runs] == [
        (value, "k=v,w") for value in values
    ]
    assert [*summary(out).word] == [*values[:2], "'=1+1"]
    assert "run 3 of 3 (0:00:" in printed.err
    page = (out / "report.html").read_text()
    assert "<b>" not in page
    assert {"<b>$é$/..", "Means against word (simulated on mock hardware)"} <= texts(
        out / "plots/word.svg"
    )

    (out / "report.html").unlink()
    assert "3 of 3 runs completed" in sledge("report", out).out
    assert (out / "report.html").read_text() == page


@pytest.mark.slow
def test_on_a_terminal_a_bar_shows_the_time_left(file, out):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "replay", file, "--dry-run", "--repeat", "2", "--out", out, "--json"]
    env = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=env) as child:
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):  # EIO, at its end
            while chunk := terminal.read(4096):
                shown += chunk
        assert len(json.load(child.stdout)["runs"]) == 2
    assert child.returncode == 0
    assert all(words in shown.decode() for words in ("1/2", " left", "repetition 2"))


@pytest.mark.slow
def test_the_manuals_example_plays_fig_1_and_warns_once(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scenarios").symlink_to(PROJECT / "scenarios")
    exec(blocks(PROJECT / "docs/guides/sweeps.md", "python")[0], {})
    assert caplog.text.count("nodes.second: shares a machine") == 1
    out = tmp_path / "runs/two"
    table = summary(out)
    assert [*table["job.granted_cores"]] == [0.8, 0.8]
    assert [*table["greedy2.granted_cores"]] == [0.1, 0.5]
