"""`ssh -G` is run again whenever its answer might differ, and otherwise not."""

import os
import subprocess
import threading

import pytest

from sledge.errors import HostError
from sledge.hosts import Endpoint
from sledge.hosts.transport.backend import state_dir
from sledge.hosts.transport.ssh import config_cache
from sledge.hosts.transport.ssh.config import resolve
from sledge.hosts.transport.ssh.deadline import Deadline


@pytest.fixture
def config(tmp_path, monkeypatch):
    (tmp_path / ".ssh/more").mkdir(parents=True)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "config").write_text("Host lab*\n  Port 1\n")
    return tmp_path / "config"


@pytest.fixture
def ask(config, monkeypatch):
    """Gives a host's port, and whether ssh was run for it."""
    runs, run = [], subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: runs.append(a) or run(*a, **k))

    def ask(host="lab1"):
        runs.clear()
        return resolve(Endpoint(host, config=str(config)), Deadline(60)).port, bool(runs)

    return ask


def test_each_host_is_asked_for_once_until_the_file_changes(config, ask):
    assert [ask(), ask(), ask("other"), ask("lab1:7")] == [
        (1, True),
        (1, False),
        (22, True),
        (7, True),
    ]
    config.write_text("Host lab*\n  Port 2\n")
    assert [ask(), ask()] == [(2, True), (2, False)]


@pytest.mark.parametrize(
    "include", ["Include more/*", "include=~/.ssh/more/*", "Include {}/more/a"]
)
def test_an_included_file_counts_when_it_comes_changes_and_goes(config, ask, include):
    config.write_text(f"{include.format(config.parent / '.ssh')}\nPort 1\n")
    assert [ask(), ask()] == [(1, True), (1, False)]
    included = config.parent / ".ssh/more/a"
    for port in (2, 3):
        included.write_text(f"Port {port}\n")
        assert [ask(), ask()] == [(port, True), (port, False)]
    included.unlink()
    assert ask() == (1, True)


@pytest.mark.parametrize(
    "line",
    ["Match exec true", "CanonicalizeHostname no", "IdentityAgent ${HOME}/a", 'Include "more/a b"'],
)
def test_nothing_is_kept_if_the_answer_might_depend_on_more(config, ask, line):
    config.write_text(f"# {line}\nPort 1\n")
    assert [ask(), ask()] == [(1, True), (1, False)]
    config.write_text(f"{line}\nPort 1\n")
    assert [ask(), ask()] == [(1, True), (1, True)]


def test_nothing_is_kept_if_ssh_has_read_a_file_that_we_missed(config, ask, monkeypatch):
    monkeypatch.setattr(config_cache, "glob", lambda _: [])
    config.write_text("Include more/*\n")
    (config.parent / ".ssh/more/a").write_text("Port 2\n")
    assert [ask(), ask()] == [(2, True), (2, True)]


def test_a_pipe_is_left_for_ssh_to_read(config, ask):
    config.unlink()
    os.mkfifo(config)
    threading.Thread(target=config.write_text, args=["Port 5\n"], daemon=True).start()
    assert ask() == (5, True)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda file: file.write_text(file.read_text().replace("port 1", "port 9")),
        lambda file: file.write_bytes(b"\xff"),
        lambda file: file.chmod(0o620),
    ],
    ids=["edited", "damaged", "open to others"],
)
def test_a_spoilt_entry_is_replaced(ask, spoil):
    ask()
    [entry] = (state_dir() / "ssh").iterdir()
    spoil(entry)
    assert [ask(), ask()] == [(1, True), (1, False)]


@pytest.mark.skipif(os.getuid() != 0, reason="only root can give a file away")
def test_an_entry_of_another_login_is_not_used(ask):
    ask()
    [entry] = (state_dir() / "ssh").iterdir()
    os.chown(entry, 61234, -1)
    assert ask() == (1, True)


def test_a_state_folder_that_cannot_be_written_costs_only_time(config, ask, monkeypatch):
    monkeypatch.setenv("SLEDGE_STATE_DIR", str(config))
    assert [ask(), ask()] == [(1, True), (1, True)]


def test_a_mistake_in_the_file_is_reported_without_the_log(config, ask):
    ask()
    config.write_text("Prot 1\n")
    with pytest.raises(HostError, match=f'configuration: "{config}: line 1: Bad configuration'):
        ask()
