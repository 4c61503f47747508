"""The commands, given a server's URL."""

import json
import stat
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from sledge import InputError
from sledge.cli.app import COMMANDS, _build_app
from sledge.client import ConflictError, RequestError, ServerError, TokenError, logins
from sledge.server.serving import Listener
from tests.rigs.cli import PROJECT
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, cores
from tests.test_manual import blocks

APP = _build_app(COMMANDS)


def run(*args, expect=0, stdin=""):
    """Run a command in this process, which is far quicker. Its errors are raised."""
    done = CliRunner().invoke(APP, [*map(str, args)], input=stdin, catch_exceptions=False)
    assert done.exit_code == expect, done.output
    return done


@pytest.fixture
def url(lab):
    run("login", lab.url, stdin=f"{lab.alpha.token}\r\n")
    return lab.url


@pytest.fixture
def asking(tmp_path):
    def write(text):
        (tmp_path / "ask.yaml").write_text(text)
        return tmp_path / "ask.yaml"

    return write


def test_login_keeps_only_a_valid_token_in_a_private_file(lab):
    with pytest.raises(TokenError, match="does not accept the token"):
        run("login", lab.url, stdin=lab.alpha.token[:-1])
    assert not logins.file_of(lab.url).exists()

    done = run("login", lab.url, "--json", stdin=lab.alpha.token)
    file = Path(json.loads(done.stdout)["file"])
    assert [stat.S_IMODE(each.stat().st_mode) for each in (file, file.parent)] == [0o600, 0o700]
    assert lab.alpha.token not in done.output
    run("status", lab.url)

    run("login", lab.url, "--forget")
    with pytest.raises(TokenError, match="no token"):
        run("status", lab.url)


def test_a_labs_own_certificate_authority_is_named_once(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for more in (
        "-subj /CN=authority -out ca.pem -keyout ca.key",
        "-subj /CN=lab -out lab.pem -keyout lab.key -CA ca.pem -CAkey ca.key "
        "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ):
        usage = " -addext keyUsage=keyCertSign" if "authority" in more else ""
        command = f"openssl req -x509 -newkey ed25519 -nodes {more}{usage}"
        subprocess.run(command.split(), check=True, capture_output=True)
    lab = server.start(listener=Listener(certificate=Path("lab.pem"), key=Path("lab.key")))

    with pytest.raises(ServerError, match=r"certificate is not trusted: .* `login --ca FILE`"):
        run("login", lab.url, stdin=lab.alpha.token)
    with pytest.raises(InputError, match=r"ca\.key: .* holds no PEM certificate"):
        run("login", lab.url, "--ca", "ca.key", stdin=lab.alpha.token)
    run("login", lab.url, "--ca", "ca.pem", stdin=lab.alpha.token)
    monkeypatch.chdir("/")
    assert "There are no slices" in run("status", lab.url).stdout


@pytest.mark.parametrize("form", [[], ["--json"]], ids=["tables", "json"])
def test_a_url_gives_what_the_file_does(server, mock, tmp_path, monkeypatch, form):
    slices = {
        "video": cores(4, value=3, output="mp4", group="pair"),
        "cdn": {"service": "cache", "demand": {"d1": "1 GB"}, "origin": "cdn-alpha"},
        "cell": {"service": "lte", "demand": {"d1": 12}, "group": "pair"},
        "waiting": cores(2),
    }
    lab = server.start(LAB | {"slices": dict(sorted(slices.items()))})
    monkeypatch.setenv("SLEDGE_TOKEN", lab.operator.token)

    def both(command, *more):
        options = [lab.url], [lab.file, "--dry-run", "--mock-state", tmp_path / "mock"]
        return [run(command, each[0], *more, *each[1:], *form).stdout for each in options]

    for command in (
        ["status"],
        ["capacity"],
        ["explain", "waiting"],
        ["logs", "cdn"],
        ["results", "video", "--out", tmp_path / "out"],
    ):
        through_server, from_file = both(*command)
        assert through_server == from_file


def test_status_exits_1_while_a_node_is_silent(url, mock):
    mock.disconnect("server3.example")
    eventually(lambda: CliRunner().invoke(APP, ["status", url]).exit_code)
    assert run("status", url, expect=1).stderr == "edge3 does not answer\n"


def test_options_for_files_are_refused(url):
    with pytest.raises(InputError, match="--dry-run is for a testbed file"):
        run("status", url, "--dry-run")
    with pytest.raises(InputError, match="--without is for a testbed file"):
        run("capacity", url, "--without", "edge1")


def test_request_sends_groups_whole_and_leaders_first(url, lab, asking):
    file = asking("""
slices:
  follower: {service: transcode, demand: {d1: 0.5}, beside: cell, if_it_fits: true}
  cell: {service: lte, demand: {d1: 12 RB}, group: pair, duration: 1h}
  video: {service: transcode, demand: {d2: 1 core}, group: pair, duration: 1h}
  large: {service: transcode, demand: {d2: 9}, realtime: No}
""")
    slices = json.loads(run("request", url, file, "--json").stdout)["slices"]
    assert [each["state"] for each in slices.values()] == ["running"] * 3 + ["rejected"]
    assert lab.alpha.slice("large")["request"]["realtime"] is False

    late = run("request", url, file, "--wait", "--timeout", "0.1s", expect=1)
    assert "large is rejected: d2 has" in late.stderr

    for _ in range(2):
        assert run("end", url, *slices).stdout.count("withdrawn") == 4
    assert lab.alpha.get("slices")["slices"] == {}


def test_request_fails_with_a_slice_that_cannot_start(url, mock, asking):
    mock.fail("ready", times=None)
    file = asking("slices: {job: {service: transcode, demand: {d2: 1}}}")
    assert "job is failed" in run("request", url, file, "--wait", expect=1).stderr


def test_a_refusal_names_its_line_and_what_was_accepted(url, lab, asking):
    lab.beta.put("taken", cores(1))
    file = asking("""slices:
  good: {service: transcode, demand: {d2: 1}}
  v1.2:
    service: transcode
    demand: {d9: 1}
""")
    with pytest.raises(RequestError) as error:
        run("request", url, file)
    first, second = str(error.value).splitlines()
    assert first.startswith(f'{file}:5: slices.v1.2.demand.d9: there is no cluster "d9"')
    assert second.endswith("and stay: good")

    with pytest.raises(ConflictError, match=r":1: slices\.taken: that name is taken"):
        run("request", url, asking("slices: {taken: {service: transcode, demand: {d2: 1}}}"))
    for text in ("", "[]", "slices: [a]", "slices: {a: b}"):
        with pytest.raises(InputError, match=r"ask\.yaml:1: slices"):
            run("request", url, asking(text))


def test_the_manuals_examples(url, lab, asking, tmp_path, monkeypatch):
    page = PROJECT / "docs/reference/client.md"
    monkeypatch.chdir(tmp_path)
    exec(blocks(page, "python")[0], {"url": url})
    assert lab.alpha.story("video") == ["admitted", "changed", "changed", "withdrawn"]
    assert [*tmp_path.glob("run1/*/*")]
    assert "running" in run("request", url, asking(blocks(page, "yaml")[0])).stdout
