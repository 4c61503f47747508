"""Following logs, and what a tenant may read of them."""

import json
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest

from sledge import Policy
from sledge.hosts.helper import disk, log_reader, records
from sledge.hosts.helper.system import ProcessState
from tests.replay.scenarios import KEY, cell, job, write_lab


class Follower:
    """Reads a process's real log file as the helper does."""

    def __init__(self, folder):
        self.folder, self.cursor = folder, None
        self.state = ProcessState("first", alive=True)
        (folder / records.RECORD).write_text(json.dumps({"unit": {"secrets": [KEY]}}))

    def write(self, text):
        with (self.folder / "log").open("a") as log:
            log.write(text)

    def read(self):
        system = SimpleNamespace(state=lambda _: self.state)
        self.answer = log_reader.of_process(system, self.folder, self.cursor, 2)
        self.cursor = json.loads(json.dumps(self.answer["cursor"]))
        return self.answer["text"]


@pytest.fixture
def log(tmp_path):
    return Follower(tmp_path)


def numbered(start, stop):
    return "".join(f"line {number:090}\n" for number in range(start, stop))


def test_a_secret_that_is_written_in_two_parts_is_still_blanked(log):
    log.write(f"one\ntwo\nthree\nkey {KEY[:10]}")
    assert log.read() == "two\nthree\n"
    assert log.read() == ""
    log.write(f"{KEY[10:]}\nlast words")
    assert log.read() == "key …\n"
    log.state = log.state._replace(alive=False)
    assert log.read() == "last words"


def test_each_line_comes_once_through_several_trims(log):
    log.write("header\n")
    text = log.read()
    for start in range(0, 70_000, 7000):
        log.write(numbered(start, start + 7000) + "un")
        disk.trim(log.folder / "log")
        text += log.read()
        assert not log.answer["gap"]
        log.write("finished\n")
        text += log.read()

    assert (log.folder / "log.1").exists()
    written = (numbered(start, start + 7000) + "unfinished\n" for start in range(0, 70_000, 7000))
    assert text == "header\n" + "".join(written)


def test_lines_that_were_trimmed_unread_are_reported_and_no_part_of_one_is_shown(log):
    log.write("header\n")
    log.read()
    log.write(numbered(0, 30_000))
    disk.trim(log.folder / "log")

    text = log.read()
    assert log.answer["gap"]
    assert text == numbered(30_000 - text.count("\n"), 30_000) != ""


def test_following_goes_on_through_a_restart_and_a_lost_host(control, mock, tmp_path):
    testbed = write_lab(tmp_path, slices={"ls1": cell(12)})
    control.apply(testbed)

    with closing(control.follow_logs(testbed, "ls1")) as lines:

        def until(words):
            return next(line for line in lines if words in line.text)

        first = next(lines)
        assert first.text in control.logs(testbed, "ls1")[first.unit]
        control.apply(testbed, Policy(restart=frozenset({"ls1"})))
        assert until("has restarted").notice
        assert until(first.text) == first
        mock.disconnect(testbed.nodes["edge1"].host)
        assert until("cannot be read for now").notice
        mock.mend()
        mock.crash("edge1", "epc-*", f"bad key {KEY.upper()}")
        assert until("bad key").text == "bad key …"
        assert until("is not running").unit.name.startswith("epc-")


def test_a_tenant_reads_only_programs_that_are_its_own(control, tmp_path):
    slices = {"ls1": cell(12, tenant="alpha"), "tc1": job(1, tenant="alpha")}
    testbed = write_lab(tmp_path, slices=slices)
    control.apply(testbed)

    assert len(control.logs(testbed, "ls1")) == 2
    assert control.logs(testbed, "ls1", tenant="alpha") == {}
    assert [*control.logs(testbed, "tc1", tenant="alpha")] == [("edge1", "ffmpeg-tc1")]
    assert control.logs(testbed, "tc1", tenant="beta") == {}


def test_a_tenant_reads_nothing_of_a_names_former_holder(control, tmp_path):
    def rented_by(tenant):
        return write_lab(tmp_path, slices={"tc1": job(1, tenant=tenant)})

    rental = {"id": "1", "tenant": "alpha", "keys": job(1)}
    control.apply(replace(rented_by("alpha"), rentals={"tc1": rental}))

    assert control.logs(rented_by("beta"), "tc1", tenant="beta") == {}
    assert control.logs(rented_by("beta"), "tc1", tenant="alpha") != {}
