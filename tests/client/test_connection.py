"""The client against answers that a proxy, a broken server or another program could give."""

import io
import json
import socket
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from sledge import Client, HostError, InputError
from sledge.client import ServerError, TokenError, logins

TOKEN = "sledge_0a0b0c0d_thesecret"
NO_SLICES = 200, {}, {"simulated": True, "slices": {}}


@pytest.fixture
def answering():
    """Start a server that gives these answers in turn, and then the last one. None hangs up."""
    answers, calls = [], []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            calls.append((self.path, self.headers["Authorization"]))
            if answer := answers[min(len(calls), len(answers)) - 1]:
                code, headers, body = answer
                body = body if isinstance(body, bytes) else json.dumps(body).encode()
                self.send_response(code)
                for name, value in ({"Content-Length": len(body)} | headers).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

        do_POST = do_GET  # noqa: N815

        def log_message(self, *_):
            pass

    def start(*given, **options):
        answers.extend(given)
        return Client(f"http://127.0.0.1:{server.server_port}", TOKEN, **options), calls

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield start
        server.shutdown()


@pytest.fixture
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr("sledge.client.connection.sleep", taken.append)
    return taken


def archive(*members):
    """Each member is a name, and bytes for a file, None for a folder, or text for a link."""
    with tarfile.open(fileobj=(whole := io.BytesIO()), mode="w") as tar:
        for name, content in members:
            member = tarfile.TarInfo(name)
            if isinstance(content, bytes):
                member.size = len(content)
            else:
                member.type = tarfile.SYMTYPE if content else tarfile.DIRTYPE
                member.linkname = content or ""
            tar.addfile(member, io.BytesIO(content) if member.size else None)
    return whole.getvalue()


def test_what_passes_is_waited_out(answering, pauses):
    client, _ = answering(
        (429, {"Retry-After": "7"}, {"detail": "too many calls"}),
        (503, {"Retry-After": "5"}, {"detail": "not yet"}),
        (502, {}, b"<html>Bad Gateway</html>"),
        None,
        NO_SLICES,
    )
    assert client.slices() == {}
    assert pauses == [7, 5, 0.4, 0.8]


def test_a_busy_server_is_waited_for_beyond_patience(answering, pauses):
    client, _ = answering(*[(429, {}, {"detail": "too many calls"})] * 3, NO_SLICES, patience=0)
    assert client.slices() == {}


def test_patience_ends_with_the_cause():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(ServerError, match=f"^{url}: Connection refused$"):
            Client(url, TOKEN, patience=0.2).slices()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((302, {"Location": "/elsewhere"}, b""), "302 Found"),
        ((200, {}, b"<html>Welcome</html>"), "cannot be understood"),
        ((404, {}, {"detail": "Not Found"}), "lacks this route"),
        ((502, {}, {"detail": f"a node failed, Bearer {TOKEN}"}), "a node failed, Bearer …"),
    ],
)
def test_other_failures_are_raised_at_once_without_the_token(answering, answer, message):
    client, calls = answering(answer)
    with pytest.raises(ServerError, match=message):
        client.slices()
    assert len(calls) == 1


def test_a_command_whose_connection_breaks_is_not_run_again(answering):
    running = {"name": "box", "service": "container", "tenant": "alpha", "state": "running"}
    status = 200, {}, running | {"source": "api", "request": {}, "simulated": False}
    client, calls = answering(status, (200, {"Content-Length": 999}, b'{"id": "1"}\n'))
    with pytest.raises(ServerError):
        client.exec("box", ["true"])
    assert len(calls) == 2


def test_a_netrc_does_not_replace_the_token(answering, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("default login me password mine")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    client, calls = answering(NO_SLICES)
    client.slices()
    assert calls == [("/api/v1/slices", f"Bearer {TOKEN}")]


@pytest.mark.parametrize(
    ("url", "token"),
    [
        (TOKEN, "http://127.0.0.1"),
        (f"http://me:{TOKEN}@127.0.0.1", None),
        (f"http://127.0.0.1/?token={TOKEN}", None),
        (f"http://127.0.0.1:{TOKEN}", None),
        ("http://127.0.0.1", f"{TOKEN}\nand more"),
        ("http://127.0.0.1", f"{TOKEN}…"),
    ],
)
def test_a_misplaced_token_is_not_repeated(url, token):
    with pytest.raises(InputError) as error:
        Client(url, token)
    assert "thesecret" not in str(error.value)


def test_a_kept_token_is_found_under_any_spelling_of_its_url_only(answering):
    client, calls = answering(NO_SLICES)
    file = logins.save(client.url, logins.Login(token="kept"))

    Client(f" {client.url.upper()}/api/v1/").slices()
    assert calls == [("/api/v1/slices", "Bearer kept")]
    with pytest.raises(TokenError, match="no token"):
        Client(client.url.replace("http", "https"))
    file.chmod(0o644)
    with pytest.raises(TokenError, match="is open to others"):
        Client(client.url)


def test_a_download_that_breaks_off_starts_again(answering, pauses, tmp_path):
    whole = archive(("a", None), ("a/first", b"1"), ("a/large", bytes(1_000_000)))
    size = {"Content-Length": len(whole), "Sledge-Results-Bytes": 1_000_001}
    client, _ = answering((200, size, whole[:600_000]), (200, size, whole))
    shown = []

    copies = client.results("job", tmp_path, progress=lambda *pair: shown.append(pair))

    assert (copies["a"].files, copies["a"].bytes, shown[-1]) == (2, 1_000_001, (1_000_001,) * 2)
    assert sorted(each.name for each in tmp_path.rglob("*")) == ["a", "first", "large"]


def test_a_node_that_was_not_asked_is_an_error_after_the_others_are_copied(answering, tmp_path):
    client, _ = answering((200, {"Sledge-Unasked-Nodes": "b"}, archive(("a", None), ("a/f", b"1"))))
    with pytest.raises(ServerError, match="b could not be asked, so results may be missing"):
        client.results("job", tmp_path)
    assert (tmp_path / "a/f").read_bytes() == b"1"


@pytest.mark.parametrize(
    "members",
    [
        [("..", None), ("../escaped", b"x")],
        [("a", None), ("a/../../escaped", b"x")],
        [("a", None), ("a/link", "../.."), ("a/link/escaped", b"x")],
        [("a", ".."), ("a/escaped", b"x")],
    ],
)
def test_a_malformed_archive_writes_nothing(answering, tmp_path, members):
    client, _ = answering((200, {}, archive(*members)))
    with pytest.raises(HostError, match="malformed"):
        client.results("job", tmp_path / "out")
    assert [each.name for each in tmp_path.rglob("*")] in ([], ["out"])
