"""Tenants' own images under `serve`, on a real engine and registry in a namespace of their own.

The login is not root, and has sudo.
"""

import base64
import hashlib
import json
import os
import secrets
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import docker
import pytest

from sledge.server.tenancy.tokens import Tokens
from tests.container import own_images
from tests.container.own_images import NODE, NODE_SERVICE, command, outcome, own, reached, shell
from tests.rigs import sshd
from tests.rigs.cli import sledge, write_testbed
from tests.rigs.docker import BUSYBOX, busybox_archive
from tests.rigs.engine import PASSWORD, REGISTRY, USER, Registry, engine_in, inside
from tests.rigs.waiting import eventually
from tests.server.rig import Served

pytestmark = pytest.mark.slow

LOCAL = "own/busybox:1"
IDLE = {"command": "sleep 9999"}


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    missing = [each for each in ("dockerd", "docker-registry", "nft") if not shutil.which(each)]
    if reason := sshd.unavailable(root=True) or (missing and f"needs {missing[0]}"):
        pytest.skip(reason)
    folder, netns = tmp_path_factory.mktemp("host"), f"sledge-test-{secrets.token_hex(3)}"

    def root(script):
        return inside(netns, "sh", "-c", script).stdout.strip()

    with ExitStack() as stack:
        subprocess.run(["ip", "netns", "add", netns], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", netns], check=True)
        root("ip link set lo up")
        registry = stack.enter_context(Registry(netns, folder))
        runtimes = {"second": {"path": shutil.which("runc")}}
        address = stack.enter_context(
            engine_in(netns, folder, group=str(sshd.GUEST_ID), runtimes=runtimes)
        )
        client = docker.DockerClient(address)
        stack.callback(client.close)
        client.api.import_image_from_data(
            busybox_archive(), *LOCAL.split(":"), ["VOLUME /volume", "LABEL sledge.ports=x"]
        )
        stack.enter_context(own_images.surroundings(root, f"{netns}-beyond", BUSYBOX))
        server = sshd.Sshd(folder, {"SetEnv": f"DOCKER_HOST={address}"}, netns, "sudo")
        stack.enter_context(server)
        (server.home / ".docker").mkdir()
        yield SimpleNamespace(
            sshd=server, docker=client, registry=registry, root=root, beyond=f"{netns}-beyond"
        )


def log_in(host, password=PASSWORD):
    stored = {"auth": base64.b64encode(f"{USER}:{password}".encode()).decode()}
    (host.sshd.home / ".docker/config.json").write_text(json.dumps({"auths": {REGISTRY: stored}}))


def lab_keys(host, name, **container):
    node = {
        "cluster": "d1",
        "host": "lab",
        "ssh": {"config": host.sshd.config},
        "python": sys.executable,
        "cores": 1,
        "reserved_cores": 0,
        "radios": [{"model": "n210", "address": own_images.RADIO}],
    }
    tenant = {"images": ["own/*", f"{REGISTRY}/*"], "max_advance": "1d", "services": "container"}
    return {
        "name": name,
        "nodes": {"edge1": node},
        "container": {"listen": NODE, **container},
        "tenants": {"*": tenant},
    }


@pytest.fixture
def start(host, tmp_path, name):
    """Starts a server. Afterwards, `destroy` must leave nothing on the node."""
    served = Served(tmp_path / "lab.yaml", None)
    log_in(host)
    yield lambda timing={}, **container: served.start(
        lab_keys(host, name, **container), sample=0.5, **timing
    )
    served.stop()
    sledge("destroy", served.file, "--purge")
    assert host.docker.containers.list(all=True) == []
    assert {each.name for each in host.docker.networks.list()} == {"bridge", "host", "none"}
    assert host.docker.volumes.list() == []
    assert "table inet" not in host.root("nft list tables")
    assert not [tag for each in host.docker.images.list() for tag in each.tags if "sledge-" in tag]


def test_a_tenant_reaches_only_its_own_ports_and_what_the_operator_opens(host, start):
    own_images.check_networks(start(), host.root, host.beyond, BUSYBOX, LOCAL)


def test_all_that_it_writes_counts_against_its_storage(start):
    own_images.check_storage(start(), LOCAL)


def test_rules_that_someone_removes_are_put_back_with_no_restart(host, start):
    lab = start({"recheck": 1}, runtime="second")
    lab.alpha.put("web", own(LOCAL, **IDLE))
    [container] = host.docker.containers.list()
    assert container.attrs["HostConfig"]["Runtime"] == "second"
    [table] = [line for line in host.root("nft list tables").splitlines() if "inet" in line]

    host.root(f"nft delete {table}")

    eventually(lambda: table in host.root("nft list tables"))
    assert reached(lab.alpha, "web", [f"{NODE}:{NODE_SERVICE}"]) == set()
    assert host.docker.containers.list() == [container]


def test_a_node_that_cannot_isolate_says_so_and_gets_no_such_container(host, tmp_path, name):
    keys = lab_keys(host, name, runtime="absent")
    del keys["nodes"]["edge1"]["radios"]
    asked = {"web": own(LOCAL, isolate=True), "trusted": own(LOCAL)}
    file = write_testbed(tmp_path / "lab.yaml", **keys, slices=asked)

    checks = {c["name"]: c for c in sledge("doctor", file, "--json", expect=1).json["checks"]}
    slices = sledge("plan", file, "--json", expect=None).json["slices"]

    assert checks["isolation of containers"]["detail"] == "Docker has no runtime absent."
    assert "no node in service in d1 can isolate a container" in slices["web"]["reason"]
    assert slices["trusted"]["admitted"]


def test_commands_stream_their_input_and_output_and_end_with_their_call(start):
    lab = start()
    alpha, content = lab.alpha, os.urandom(3_000_000)
    alpha.put("box", own(LOCAL, **IDLE, env=["SEED=7"]))

    script = (
        "echo $SEED $EXTRA; cat > /results/f; sha256sum < /results/f >&2; cat /results/f; exit 3"
    )
    with command(alpha, "box", "sh", "-c", script, stdin=True, env={"EXTRA": "a b"}) as messages:
        path = f"slices/box/exec/{next(messages)['id']}/stdin"
        assert base64.b64decode(next(messages)["stdout"]) == b"7 a b\n", "before any input"
        lab.beta.call("POST", path, 404, data=b"foreign")
        alpha.call("POST", path, 204, data=content[:100])
        alpha.call("POST", f"{path}?close=true", 204, data=iter([content[100:]]))
        code, output, errors = outcome(messages)
    assert (code, output) == (3, content)
    assert errors.decode().split()[0] == hashlib.sha256(content).hexdigest()

    def is_running():
        return "sleep 1234" in shell(alpha, "box", "cat; ps")

    with command(alpha, "box", "sleep", "1234") as messages:
        eventually(is_running)
    eventually(lambda: not is_running())

    second = lab.caller("alpha")
    with command(second, "box", "sleep", "1234") as messages:
        with Tokens(lab.keys["name"]) as tokens:
            tokens.revoke(tokens.owner(second.token).id)
        assert [*messages][-1] == {"error": "your token has been revoked"}
    eventually(lambda: not is_running())


def test_a_pull_uses_the_logins_credentials_and_tells_why_it_fails(host, start):
    lab, image = start(pull="missing"), f"{REGISTRY}/first:1"
    host.registry.push(host.docker, "first:1", {"version": b"one"})

    assert "manifest unknown" in lab.alpha.put("typo", own(f"{image}0"))["reason"]
    lab.alpha.delete("typo")
    log_in(host, "wrong")
    assert "unauthorized" in lab.alpha.put("app", own(image, **IDLE))["reason"]
    log_in(host)
    lab.alpha.put("app", own(image, **IDLE))
    lab.alpha.sees("app", "running")
    assert shell(lab.alpha, "app", "cat /version") == "one"


def test_a_pull_shows_its_progress_and_holds_up_no_other_slice(host, start):
    lab, image = start(pull="missing"), f"{REGISTRY}/large:1"
    host.registry.push(host.docker, "large:1", {"weights": os.urandom(8_000_000)})
    lab.alpha.put("old", own(LOCAL, 0.6, **IDLE))
    # Past its first 3 MB, the registry's answers are dropped until this table goes.
    host.root(f"""nft -f - <<END
        table ip stall {{
            chain out {{
                type filter hook output priority 0
                tcp sport {REGISTRY.partition(":")[2]} quota over 3 mbytes drop
            }}
        }}\nEND""")

    with ThreadPoolExecutor() as threads:
        try:
            answer = threads.submit(lab.alpha.put, "large", own(image, 0.6, value=5, **IDLE))
            lab.alpha.sees("large", "pending")
            eventually(
                lambda: lab.alpha.slice("large").get("images", {}).get("edge1", {}).get("bytes")
            )
            assert lab.beta.put("small", own(LOCAL, 0.3, **IDLE))["state"] == "running"
            waiting = lab.alpha.slice("large")
        finally:
            host.root("nft delete table ip stall")
        assert answer.result()["state"] == "running"

    progress = waiting["images"]["edge1"]
    assert 0 < progress["bytes"] < 8e6 < progress["total_bytes"]
    assert waiting["reason"].startswith(f"edge1 is pulling {image}: ")


def test_a_booking_runs_the_version_that_was_pulled_beforehand(host, start):
    lab, image = start(pull="always"), f"{REGISTRY}/booked:latest"
    digest = host.registry.push(host.docker, "booked:latest", {"version": b"one"})

    def book(seconds):
        start = datetime.now(UTC) + timedelta(seconds=seconds)
        return lab.alpha.put("demo", own(image, **IDLE, start=start.isoformat(), duration="1h"))

    assert book(3600)["state"] == "booked"
    eventually(lambda: lab.alpha.slice("demo").get("images", {}).get("edge1", {}).get("digest"))
    assert lab.alpha.slice("demo")["images"]["edge1"]["digest"] == digest

    host.registry.push(host.docker, "booked:latest", {"version": b"two"})
    lab.beta.put("now", own(image, **IDLE))
    lab.stop()
    lab.start(lab.keys)
    book(1)

    lab.alpha.sees("demo", "running")
    assert shell(lab.alpha, "demo", "cat /version") == "one"
    assert shell(lab.beta, "now", "cat /version") == "two"
