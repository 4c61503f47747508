"""`serve`, run as an operator runs it."""

import os
import re
import shlex
import shutil
import socket
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from sledge.server.tenancy.tokens import Tokens
from tests.rigs.cli import PROJECT, sledge, write_testbed
from tests.rigs.labs import identities
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, Caller, cores, serve_command


@pytest.fixture
def file(tmp_path):
    return write_testbed(tmp_path / "lab.yaml", **LAB)


@pytest.mark.slow
def test_acknowledged_requests_and_bookings_survive_kill_9(file, mock, tmp_path):
    write_testbed(file, **LAB | {"tenants": {"alpha": {"max_advance": "2d"}}})
    tomorrow = (datetime.now(UTC) + timedelta(days=1)).isoformat()
    arguments, log = (file, "--dry-run", "--mock-state", mock.folder), tmp_path / "log"
    with Tokens("lab") as tokens:
        token = tokens.create("alpha")

    with serve_command(log, *arguments) as (process, url):
        alpha = Caller(url, token)
        alpha.put("undecided", cores(1))
        running, waiting = alpha.put("runs", cores(4, duration="1h")), alpha.put("waits", cores(2))
        booked = alpha.put("booked", cores(1, "d1", start=tomorrow, duration="1h"))
        alpha.delete("undecided")
        mock.disconnect("server3.example")
        alpha.sees("runs", "unknown")
        alpha.put("undecided", cores(1), 202)
        process.kill()
    before = identities(mock)
    mock.mend()

    with serve_command(log, *arguments) as (process, url):
        alpha = Caller(url, token)
        alpha.sees("undecided", "running")
        assert (alpha.slice("runs"), alpha.slice("waits")) == (running, waiting)
        assert (alpha.slice("booked"), booked["state"]) == (booked, "booked")
        assert "held by `serve` of " in sledge("apply", *arguments, expect=1).err
        stream = alpha.call("GET", "events/stream", 200, stream=True)

    assert (process.returncode, stream.text) == (0, "")
    assert before.items() < identities(mock).items()
    assert "undecided of alpha: admitted" in log.read_text()
    assert token not in log.read_text()


@pytest.mark.slow
def test_a_port_in_use_changes_no_host(tmp_path, mock):
    file = write_testbed(tmp_path / "lab.yaml", **LAB, slices={"job": cores(1)})
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = "--listen", f":{taken.getsockname()[1]}"
        outcome = sledge("serve", file, "--dry-run", "--mock-state", mock.folder, *listen, expect=1)

    assert "cannot listen on 127.0.0.1" in outcome.err
    assert identities(mock) == {}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_walk_through_in_the_docs_holds(tmp_path):
    text = (PROJECT / "docs/reference/tenant-api.md").read_text()
    [file] = re.findall(r"sledge-ctl serve (\S+) --dry-run", text)
    session = "".join(re.findall(r"```console\n(.*?)```", text, re.DOTALL))
    steps = re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", session, re.MULTILINE)
    assert len(steps) > 5
    with Tokens("laptop") as tokens:
        token = tokens.create("gamma")

    with serve_command(tmp_path / "log", PROJECT / file, "--dry-run") as (_, url):
        variables = {"API": f"{url}/api/v1", "AUTH": f"Authorization: Bearer {token}"}
        for command, shown in steps:
            environment = {"PATH": os.environ["PATH"], **variables}
            done = subprocess.run(
                ["sh", "-c", command], env=environment, cwd=tmp_path, capture_output=True
            )
            pattern = ".*".join(map(re.escape, "".join(shown.split()).split("…")))
            assert re.fullmatch(pattern, "".join(done.stdout.decode().split())), (command, done)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_the_systemd_unit_is_sound_and_its_command_serves(file, tmp_path):
    text = (PROJECT / "deploy/sledge.service").read_text()
    program, verb, _, *options = shlex.split(re.search(r"ExecStart=(.*)", text)[1])
    unit = tmp_path / "sledge.service"
    unit.write_text(text.replace(program, shutil.which("true")))

    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)

    assert (verified.returncode, verb) == (0, "serve")
    assert "sledge.service" not in verified.stderr
    with serve_command(tmp_path / "log", file, *options, "--dry-run") as (_, url):
        eventually(lambda: Caller(url).get("/healthz")["status"] == "ok")
