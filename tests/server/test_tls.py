"""HTTPS, from the server itself and through a real nginx with the shipped configuration."""

import json
import os
import shutil
import socket
import ssl
import subprocess
from contextlib import closing, contextmanager, suppress
from http.client import HTTPSConnection

import pytest
import requests

from sledge import Client, InputError
from sledge.server.serving import Listener
from tests.rigs.cli import PROJECT, write_testbed
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, Caller, cores, serve_command

NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
needs_nginx = pytest.mark.skipif(
    not (NGINX or os.environ.get("CI")), reason="nginx is not installed"
)


def certify(folder):
    """Write a new self-signed certificate for 127.0.0.1 and its key, and return their paths."""
    folder.mkdir(exist_ok=True)
    certificate, key = folder / "fullchain.pem", folder / "privkey.pem"
    request = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=lab"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    return certificate, key


def presented(url):
    return ssl.get_server_certificate(("127.0.0.1", int(url.rpartition(":")[2])))


@contextmanager
def nginx(folder, site):
    """Run nginx with a `server` block that says `listen 443`, on a free port. Gives that port."""
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid pid; events {{}}
        http {{
            access_log off; {"".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            {site.replace("listen 443", f"listen 127.0.0.1:{port}")}
        }}
    """)
    process = subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"])

    def listens():
        assert process.poll() is None, "nginx has ended"
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    try:
        eventually(listens)
        yield port
    finally:
        process.kill()
        process.wait()


@pytest.mark.slow
def test_it_serves_tls(tmp_path):
    file, (certificate, key) = write_testbed(tmp_path / "lab.yaml", **LAB), certify(tmp_path)
    options = "--dry-run", "--tls-cert", certificate, "--tls-key", key

    with serve_command(tmp_path / "log", file, *options) as (_, url):
        assert url.startswith("https://127.0.0.1:")
        Caller(url).call("GET", "/healthz", 200, verify=str(certificate))


def test_an_unusable_certificate_is_bad_input(server):
    with pytest.raises(InputError, match="cannot be used for TLS"):
        server.start(listener=Listener(certificate=server.file))


def test_a_renewed_certificate_is_used_once_its_key_is_there_too(server, tmp_path, caplog):
    certificate, key = certify(tmp_path / "live")
    new_certificate, new_key = certify(tmp_path / "new")
    old, new = certificate.read_text(), new_certificate.read_text()
    url = server.start(listener=Listener(certificate=certificate, key=key)).url
    assert presented(url) == old

    new_certificate.replace(certificate)
    assert presented(url) == old
    assert "The last usable certificate stays in use" in caplog.text

    new_key.replace(key)
    assert presented(url) == new
    Caller(url).call("GET", "/healthz", 200, verify=str(certificate))


@needs_nginx
@pytest.mark.slow
def test_tenants_rent_through_the_shipped_proxy_and_read_only_their_own_metrics(lab, tmp_path):
    certificate, _ = certify(tmp_path)
    site = (PROJECT / "deploy/nginx.conf").read_text().replace("/etc/sledge/tls", str(tmp_path))
    lab.beta.put("secret", cores(1))
    eventually(lambda: 'slice="secret"' in lab.nobody.call("GET", "/metrics", 200).text)

    with nginx(tmp_path, site.replace("http://127.0.0.1:9640", lab.url)) as port:
        url, trust = f"https://127.0.0.1:{port}", {"verify": str(certificate)}
        alpha, nobody = Caller(url, lab.alpha.token), Caller(url)
        assert "page/main.js" in nobody.call("GET", "/", 200, **trust).text
        nobody.call("GET", "/metrics", 401, {"Host": "localhost", "X-Forwarded-For": ""}, **trust)
        assert "secret" not in alpha.call("GET", "/metrics", 200, **trust).text
        with pytest.raises(requests.exceptions.SSLError):
            nobody.call("GET", "/healthz")

        # A command's input reaches the server as it comes, however much is announced.
        trusting = ssl.create_default_context(cafile=certificate)
        with closing(HTTPSConnection("127.0.0.1", port, timeout=60, context=trusting)) as upload:
            headers = {"Authorization": f"Bearer {alpha.token}", "Content-Length": str(10**9)}
            upload.request("POST", "/api/v1/slices/job/exec/1/stdin", b"first line", headers)
            assert b"no such command" in upload.getresponse().read()

        with (
            alpha.call("GET", "events/stream", 200, stream=True, **trust) as stream,
            Client(url, alpha.token, ca=certificate) as client,
        ):
            client.request("job", cores(1))
            data = next(line for line in stream.iter_lines() if line.startswith(b"data:"))
            assert json.loads(data[5:])["event"] == "admitted"
            assert lab.alpha.slice("job")["state"] == "running"


@needs_nginx
@pytest.mark.slow
def test_a_proxy_that_adds_no_header_but_speaks_http_1_0_publishes_no_metrics(lab, tmp_path):
    proxy = f"proxy_pass {lab.url}; proxy_http_version 1.0;"
    site = f"server {{ listen 443; location / {{ {proxy} }} }}"

    with nginx(tmp_path, site) as port:
        Caller(f"http://127.0.0.1:{port}").call("GET", "/metrics", 401)
        Caller(f"http://127.0.0.1:{port}", lab.operator.token).call("GET", "/metrics", 200)
