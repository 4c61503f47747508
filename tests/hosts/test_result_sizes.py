"""Ended results that are slow to measure are measured once, and all others at every look."""

import json
import time

import pytest

from sledge.hosts.helper import kept_results
from sledge.hosts.helper.linux import Linux
from sledge.hosts.helper.operations import Helper

NAME = "job@alpha"
BLOCK = 4096


class Node(Linux):
    """This machine, with a clock that can be set ahead and a Docker that has no containers."""

    ahead = 0
    docker_hangs = False

    def now(self):
        return time.time() + self.ahead

    def docker(self, method, path, body, patient):
        if self.docker_hangs:
            raise TimeoutError
        return 200, b"[]"


@pytest.fixture
def node():
    return Node({})


@pytest.fixture
def ask(node, tmp_path):
    """Make a request in a new session, as each command does."""
    site = {"testbed": "lab", "node": "a", "workdir": str(tmp_path)}
    return lambda op, **args: Helper(node).handle({"op": op, "site": site, "args": args})["result"]


@pytest.fixture
def folder(ask, tmp_path):
    """Results of 1,001 empty files in the folder `deep`."""
    ask("container_results", results=NAME)
    (deep := tmp_path / "lab/a/results" / NAME / "deep").mkdir()
    for number in range(1001):
        (deep / str(number)).touch()
    return deep.parent


@pytest.fixture
def measures(ask, monkeypatch):
    """Observe the node, and tell whether that walked through the results."""
    walks, measure = [], kept_results._measure
    monkeypatch.setattr(kept_results, "_measure", lambda *a: walks.append(a) or measure(*a))

    def measures():
        walks.clear()
        report = ask("observe", holder=None, probe=True, cpus=None, docker=True)
        assert report["results"][NAME] >= BLOCK
        return bool(walks)

    return measures


def test_ended_results_are_measured_once_for_all_sessions(folder, measures, ask):
    assert [measures(), measures(), measures()] == [True, False, False]
    report = ask("observe", holder=None, probe=True, cpus=None, docker=True)
    assert report["results"] == {NAME: 1001 * BLOCK + max(BLOCK, (folder / "deep").stat().st_size)}


def test_they_are_measured_again_whenever_they_may_have_changed(folder, measures, ask, node):
    def damage():
        (folder.parents[1] / kept_results.SIZES_FILE).write_text(json.dumps({NAME: [1]}))

    measures()
    for change in (
        (folder / "new").touch,
        lambda: ask("container_results", results=NAME),
        lambda: setattr(node, "ahead", 3600),
        damage,
    ):
        change()
        assert [measures(), measures()] == [True, False]


def test_results_that_a_container_may_be_writing_are_measured_at_every_look(folder, measures, node):
    home = folder.parents[1]
    (home / "docker").touch()
    node.docker_hangs = True
    assert [measures(), measures()] == [True, True]

    sizes = kept_results.Sizes(node)
    before = sizes.of_node(home, {NAME}, afresh=True)[NAME]
    (folder / "deep/0").write_bytes(bytes(11 * BLOCK))
    assert sizes.of_node(home, {NAME}, afresh=True)[NAME] == before + 10 * BLOCK


def test_a_purge_leaves_no_stored_size_behind(folder, measures, ask, tmp_path):
    measures()
    ask("sweep", caches=None, purge=True, keep_roster=False)
    assert list(tmp_path.iterdir()) == []
