"""Processes and files on a real machine, through a real sshd."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from sledge import HostError
from sledge.hosts import (
    Command,
    Cpus,
    Endpoint,
    Files,
    Health,
    Host,
    Need,
    Process,
    RealLab,
    Sign,
    Site,
    Symptom,
)
from sledge.hosts.helper.disk import TRIM_BYTES, trim
from tests.rigs.leftovers import is_running
from tests.rigs.sshd import Sshd, unavailable
from tests.rigs.waiting import eventually, timeouts

UP = "echo $$ > pid; echo up"


def program(script=f"{UP}; exec sleep 300", root=False, **keys):
    keys = {"health": Health(signs=(Sign("^up"),), settle=0), "grace": 2, **keys}
    command = Command(("sh", "-c", script), root=root)
    return Process(node="a", name="job", service="test", program="job", command=command, **keys)


@pytest.fixture
def connect(name):
    """Log in afresh. Whatever is left running is stopped afterwards."""
    lab, sites = RealLab(), set()

    def connect(sshd, testbed=name, workdir="my lab/données", **keys):
        keys = {"python": sys.executable, "config": str(sshd.config), **keys}
        site = Site(testbed, "a", Endpoint("lab", **keys), workdir)
        sites.add(sshd.home / workdir)
        return Host(site, lab.connect(site.endpoint))

    yield connect
    lab.close()
    for workdir in sites:
        shutil.rmtree(workdir, ignore_errors=True)  # which tells each supervisor to end its program


def run(host, unit):
    """Start it, and return its folder and process once it is ready."""
    host.start(unit)
    host.await_ready(unit)
    folder = Path(host.observe().folder, "units", unit.name)
    return folder, psutil.Process(int((folder / "pid").read_text()))


def gone(process):
    return not is_running(process)


def troubles(host):
    [seen] = host.observe(probe=True).units
    return [finding.message for finding in seen.findings]


@pytest.mark.quick
def test_a_process_outlives_the_connection_and_is_found_again(sshd, connect):
    unit = program(cpus=Cpus(1, 1))
    _, process = run(connect(sshd), unit)
    sshd.stop()
    sshd.start()

    host = connect(sshd)
    [seen] = host.observe().units
    assert seen.healthy
    assert seen.unit.digest == unit.digest
    assert process.cpu_affinity() == [1]

    host.stop(seen.unit)
    host.sweep()
    assert gone(process)
    assert not list((sshd.home / "my lab/données").iterdir())


def test_a_stop_ends_children_and_those_that_ignore_the_request(sshd, connect):
    host, unit = connect(sshd), program(f"trap '' TERM; sleep 300 & {UP}; wait", grace=0.2)
    _, process = run(host, unit)
    [child] = process.children()

    host.stop(unit)
    assert gone(process)
    assert gone(child)


@pytest.mark.quick
def test_a_crash_is_reported_and_takes_its_children_along(sshd, connect):
    host = connect(sshd)
    _, process = run(host, program(f"sleep 300 & {UP}; wait"))
    [child] = process.children()

    process.kill()
    eventually(lambda: troubles(host) == ["job stopped on signal 9."])
    eventually(lambda: gone(child))


@pytest.mark.parametrize("change", ["its PID is reused", "the machine has rebooted"])
def test_a_stranger_with_the_recorded_pid_is_left_alone(sshd, connect, change):
    host, unit = connect(sshd), program()
    folder, process = run(host, unit)
    keeper = process.parent()
    process.kill()
    eventually(lambda: gone(keeper))

    with subprocess.Popen(["sleep", "300"], start_new_session=True) as stranger:
        record = json.loads((folder / ".run.json").read_text())
        born = int(Path(f"/proc/{stranger.pid}/stat").read_text().split()[21])
        if change == "its PID is reused":
            born = record["program"][1] - 1
        else:
            record["boot"] = "another"
        record["keeper"] = record["program"] = [stranger.pid, born]
        (folder / ".run.json").write_text(json.dumps(record))

        [seen] = host.observe().units
        host.stop(unit)
        survived = stranger.poll() is None
        stranger.kill()
    assert survived
    assert not seen.running


def test_a_process_whose_supervisor_was_killed_is_still_known_and_stopped(sshd, connect):
    host, unit = connect(sshd), program()
    _, process = run(host, unit)
    process.parent().kill()

    eventually(lambda: troubles(host) == ["The supervisor of job was killed."])
    host.stop(unit)
    assert gone(process)


def test_removing_the_workdir_does_not_leave_a_program_running_unseen(sshd, connect):
    folder, process = run(connect(sshd), program())
    shutil.rmtree(folder)
    eventually(lambda: gone(process))


def test_a_failed_start_shows_the_cause_and_the_log_without_secrets(sshd, connect):
    host = connect(sshd)
    health = Health(signs=(Sign("^up"),), symptoms=(Symptom("no radio", "Is it powered?"),))
    unit = program(f"echo key ABCDEF; echo no radio; {UP}", health=health, secrets=("abcdef",))
    host.start(unit)

    with pytest.raises(HostError) as raised:
        host.await_ready(unit)
    assert str(raised.value).startswith('a (lab): job failed: "no radio" Is it powered?')
    assert "key …" in str(raised.value)
    assert host.log(unit, 10).startswith("key …\n")


def test_a_missing_program_and_a_silent_one_are_told_apart(sshd, connect):
    host = connect(sshd)
    with pytest.raises(HostError, match="nowhere could not be started: No such file"):
        host.start(replace(program(), command=Command(("nowhere",))))

    silent = program("exec sleep 300", health=Health(signs=(Sign("^up"),), timeout=0.2))
    host.start(silent)
    with pytest.raises(HostError, match=r'not ready after 0\.2 s\. It never said "\^up"'):
        host.await_ready(silent)
    assert troubles(host) == ["job has not been seen to be ready."]


def test_a_start_fails_as_soon_as_a_program_that_it_restarts_with_has_stopped(sshd, connect):
    host = connect(sshd)
    cell = replace(program(f"echo last words; {UP}; exec sleep 300"), name="cell", program="cell")
    process = run(host, cell)[1]
    health = Health(signs=(Sign("^up"),), timeout=30)
    phone = program("exec sleep 300", health=health, restarts_with=(cell.id,))
    host.start(phone)
    process.kill()
    with pytest.raises(HostError, match=r"(?s)job cannot start\. cell .*last words"):
        host.await_ready(phone)


def test_megabytes_of_output_are_cut_back_and_symptoms_are_still_found(sshd, connect):
    health = Health(signs=(Sign("^up"),), symptoms=(Symptom("^overflow", "Late.", fatal=False),))
    flood = "while [ ! -e go ]; do sleep 0.05; done; yes | head -c 9000000; echo overflow"
    host = connect(sshd)
    folder, _ = run(host, program(f"{UP}; {flood}; touch done; exec sleep 300", health=health))
    assert troubles(host) == []

    (folder / "go").touch()
    eventually((folder / "done").exists)
    eventually(lambda: (folder / "log").stat().st_size < TRIM_BYTES)
    assert (folder / "log.1").stat().st_size < 9_000_000
    assert troubles(host) == ["Late."]


def test_a_rotated_file_is_not_rotated_again(tmp_path):
    (tmp_path / "ue.csv").write_text("header\n" + "row\n" * TRIM_BYTES)
    for _ in range(3):
        for path in [*tmp_path.glob("*")]:
            trim(path)
    assert {path.name: path.stat().st_size for path in tmp_path.iterdir()} == {
        "ue.csv": len("header\n"),
        "ue.csv.1": TRIM_BYTES,
    }


def test_a_suspended_process_is_found_and_still_ends_gracefully(sshd, connect):
    host = connect(sshd)
    unit = program(f"trap 'touch ~/goodbye; exit' TERM; {UP}; sleep 300 & wait", grace=60)
    _, process = run(host, unit)
    process.suspend()

    eventually(lambda: troubles(host) == ["job is suspended, and does no work."])
    host.stop(unit)
    assert (sshd.home / "goodbye").exists()


@pytest.mark.parametrize("files", [".unit.json", ".run.json", ".unit.json .run.json"])
def test_a_process_with_damaged_records_is_seen_and_stopped(sshd, connect, files):
    host = connect(sshd)
    folder, process = run(host, program())
    for file in files.split():
        os.truncate(folder / file, 20)

    [seen] = host.observe().units
    assert seen.running
    host.stop(seen.unit)
    assert gone(process)
    assert not folder.exists()


def test_a_reader_never_sees_half_a_file(sshd, connect):
    host = connect(sshd)
    versions = [
        Files(node="a", name="masks", service="test", files={"mask": bit * 25}) for bit in "01"
    ]
    host.start(versions[0])
    reader = program(f"{UP}; while :; do cat ../masks/mask; echo; done > seen")
    folder, _ = run(host, reader)

    def seen():
        return set((folder / "seen").read_text().split("\n")[:-1])

    eventually(lambda: (folder / "seen").exists() and seen())
    for version in versions * 50:
        host.update(version)
    eventually(lambda: "1" * 25 in seen())
    assert seen() == {"0" * 25, "1" * 25}


def test_a_claim_holds_across_testbeds_for_as_long_as_its_process(sshd, connect, name):
    ours, theirs = connect(sshd), connect(sshd, testbed=f"{name}-2", workdir="elsewhere")
    unit = program(claims=(f"radio {name}",))
    _, process = run(ours, unit)

    with pytest.raises(HostError, match=f"radio {name} is in use by the testbed {name}$"):
        theirs.start(unit)
    process.kill()
    eventually(lambda: not theirs.check([], unit.claims)[1])
    run(theirs, unit)


def helpers(sshd):
    return [
        each
        for each in psutil.process_iter(["cmdline", "cwd"])
        if "sledge-helper" in (each.info["cmdline"] or ()) and each.info["cwd"] == str(sshd.home)
    ]


def connect_impatiently(sshd, connect):
    """A host that "first" has locked, with the shortest timeout that works, and its helper."""
    for timeout in timeouts(2):
        eventually(lambda: not helpers(sshd))
        with contextlib.suppress(HostError):
            host = connect(sshd, timeout=timeout)
            [helper] = helpers(sshd)
            host.lock("first")
            return host, helper
    pytest.fail("could not log in")


def test_the_lock_ends_with_a_cut_connection(sshd, connect):
    assert connect(sshd).lock("first") == "first"
    assert connect(sshd, workdir="another login's").lock("second") == "first"
    sshd.stop()
    sshd.start()

    host = connect(sshd)
    eventually(lambda: host.lock("second") == "second")


def test_the_lock_ends_when_its_holder_falls_silent(sshd, connect):
    host, helper = connect_impatiently(sshd, connect)
    other = connect(sshd)
    carrier = next(each for each in helper.parents() if each.name().startswith("sshd"))
    carrier.suspend()  # as when a laptop's lid is closed: no goodbye ever arrives

    assert other.lock("second") == "first"
    eventually(lambda: other.lock("second") == "second", 120)
    assert not host.is_connected


def test_a_hung_host_is_given_up_on(sshd, connect):
    host, helper = connect_impatiently(sshd, connect)
    helper.suspend()

    seconds = host.site.endpoint.timeout
    with pytest.raises(HostError, match=rf"a \(lab\): it has not answered for {seconds} s"):
        host.observe()


def test_a_host_without_the_python_says_what_to_set(sshd, connect):
    with pytest.raises(HostError, match=r"python9 did not start: .*not found.* set `python`"):
        connect(sshd, python="python9")


@pytest.mark.slow
def test_a_greeting_from_the_shell_is_passed_over(tmp_path, connect):
    greet = 'printf \'Welcome!\\n{"id": 0}\'; cd && eval "$SSH_ORIGINAL_COMMAND"'
    with Sshd(tmp_path / "sshd", {"ForceCommand": greet, "MaxSessions": 1}) as sshd:
        assert connect(sshd).observe().units == ()


@pytest.mark.skipif(bool(unavailable(root=True)), reason=str(unavailable(root=True)))
@pytest.mark.slow
class TestWithoutRoot:
    def test_only_what_needs_root_gets_it_and_all_of_it_is_removed(self, tmp_path, connect):
        with Sshd(tmp_path / "sshd", login="sudo", shell=shutil.which("tcsh") or "/bin/sh") as sshd:
            host = connect(sshd)
            unit = program(f"mkdir own; touch own/file; {UP}; exec sleep 300", root=True)
            folder, process = run(host, unit)
            assert process.uids().effective == 0
            assert (folder / "log").stat().st_uid != 0

            host.stop(unit)
        assert gone(process)
        assert not folder.exists()

    def test_variables_reach_root_by_no_command_line(self, tmp_path, connect):
        value = "it's a $(secret)\nof two lines"
        unit = program(f"{UP}; exec sleep 300", root=True)
        unit = replace(unit, command=replace(unit.command, env={"PASSWORD": value}))
        with Sshd(tmp_path / "sshd", login="sudo") as sshd:
            host = connect(sshd)
            _, process = run(host, unit)
            assert process.environ()["PASSWORD"] == value
            assert not [each for each in process.parents() if "(secret)" in str(each.cmdline())]
            host.stop(unit)

    def test_a_root_command_that_times_out_is_killed_with_its_children(self, tmp_path, connect):
        with Sshd(tmp_path / "sshd", login="sudo") as sshd:
            host, file = connect(sshd), sshd.home / "pid"
            argv = "sh", "-c", 'sleep 300 & echo $! > "$0"; wait', str(file)
            for timeout in timeouts(1):
                lacking, _ = host.check([Need("it", Command(argv, {}, True, timeout), "")])
                if file.exists():
                    break
        assert lacking == {"it": f"it did not end within {timeout} s"}
        pid = int(file.read_text())
        eventually(lambda: not psutil.pid_exists(pid) or gone(psutil.Process(pid)))

    def test_sudo_that_wants_a_password_fails_at_once(self, tmp_path, connect):
        with Sshd(tmp_path / "sshd", login="sudo-password") as sshd:
            lacking, _ = connect(sshd).check([Need("sudo", Command(("true",), root=True), "")])
        assert "a password is required" in lacking["sudo"]


def test_the_helper_runs_on_the_oldest_python_that_it_promises(sshd, connect):
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    found = [*pyenv.glob("versions/3.8.*/bin/python"), *Path("/usr/bin").glob("python3.8")]
    if not found:
        pytest.skip("Python 3.8 is not installed")
    host, unit = connect(sshd, python=str(found[0])), program()
    _, process = run(host, unit)
    host.stop(unit)
    assert gone(process)
