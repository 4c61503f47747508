"""`exec` through a server, on a real engine in a namespace of its own."""

import os

import pytest

from sledge import Client
from tests.container.own_images import own
from tests.container.test_own_images import IDLE, LOCAL, host, start  # noqa: F401
from tests.rigs.cli import sledge
from tests.rigs.waiting import eventually

pytestmark = pytest.mark.slow


def test_the_client_runs_commands_as_a_controller_does(start, monkeypatch):  # noqa: F811
    lab, content = start(), os.urandom(3_000_000)
    monkeypatch.setenv("SLEDGE_TOKEN", lab.alpha.token)
    with Client(lab.url) as client:
        client.request("box", own(LOCAL, **IDLE))

        script = ["sh", "-c", "echo $WORD >&2; cat; exit 3"]
        echoed = client.exec("box@edge1", script, stdin=content, env={"WORD": "a b"})
        assert (echoed.exit_code, echoed.stdout, echoed.stderr) == (3, content, b"a b\n")
        assert client.exec("box", ["head", "-c", "5"], stdin=content).stdout == content[:5]
        assert (
            sledge("exec", lab.url, "box", "--", "sh", "-c", "echo hi; exit 7", expect=7).out
            == "hi\n"
        )

        stopped = client.exec("box", ["sleep", "1234"], timeout=0.2)
        assert (stopped.exit_code, stopped.ended) == (124, True)
        eventually(lambda: b"sleep 1234" not in client.exec("box", ["ps"]).stdout)
