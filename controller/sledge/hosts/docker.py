"""Start, resize and remove containers with the Docker SDK, over the helper's session.

The SDK's own SSH transport would open further connections, and ignores jump hosts and most of the
user's SSH settings.
"""

import contextlib
import io
import json
import math
import posixpath
import re
import tarfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from http import HTTPStatus
from typing import Any, NamedTuple

import docker
import requests
from docker.errors import APIError, NotFound
from docker.types import LogConfig, Mount

from sledge.errors import HostError
from sledge.hosts.helper.redaction import redact
from sledge.hosts.records import FILES_VARIABLE
from sledge.hosts.units import CPU_PERIOD, RESULTS, Container

Exchange = Callable[[str, str, str], tuple[int, str]]
"""Sends Docker an HTTP method, path and body, and returns the status and the answer."""
_SMALLEST_QUOTA = 1000
_STOP_SECONDS = 2
"""Between SIGTERM and SIGKILL, for a container with no `stop_timeout`."""
_INITS = {"init", "systemd", "s6-svscan", "tini", "dumb-init", "catatonit"}
"""Programs that collect orphans themselves. Some refuse to run unless they are process 1."""
_NO_INIT = re.compile(r"docker-init|init binary|catatonit")
"""How Docker and Podman say that their init is not installed."""
_DROPPED = {
    "cpuset": "cpuset",
    "CPU quota": "cpu",
    "memory limit": r"memory limit\b",  # "Memory limited without swap" keeps the limit
    "limit on processes": "pids",
}
"""The words by which Docker's warnings name each limit."""
_NO_ADDRESS = (
    ". Set container.listen to an address that the host has, or to 0.0.0.0. Podman makes its "
    "bridge, whose address is the default on a loopback login, only once a container runs"
)


_NO_RESOLVER = "127.0.0.1"
"""As a container's DNS server, it keeps Docker from passing any query on."""
_READ_LABELS = ("sledge.env", "sledge.ports", "sledge.results")
"""A container inherits its image's labels. So an isolated one sets all that we act on."""


class Prepared(NamedTuple):
    """What a host has made ready for a container, by the names that Docker takes."""

    image: str
    results: str | None
    network: str


class _Adapter(requests.adapters.BaseAdapter):
    def __init__(self, exchange: Exchange) -> None:
        super().__init__()
        self._exchange = exchange

    def send(self, request: requests.PreparedRequest, *_: Any, **__: Any) -> requests.Response:
        body = request.body
        if isinstance(body, bytes):
            body = body.decode(errors="surrogateescape")
        response = requests.Response()
        response.status_code, answer = self._exchange(
            str(request.method), request.path_url, str(body or "")
        )
        response.raw, response.encoding = io.BytesIO(answer.encode()), "utf-8"
        response.url, response.request = str(request.url), request
        return response

    def close(self) -> None:
        pass


@contextlib.contextmanager
def _client(exchange: Exchange) -> Iterator[docker.APIClient]:
    version = json.loads(exchange("GET", "/version", "")[1])["ApiVersion"]
    with docker.APIClient("http://docker:2375", version=version) as client:
        client.trust_env = False
        client.mount("http://", _Adapter(exchange))
        try:
            yield client
        except APIError as error:
            cause = redact(f"Docker refused: {error.explanation}")
            remedy = _NO_ADDRESS if "assign requested address" in cause.lower() else ""
            raise HostError(cause + remedy) from None


def start(
    exchange: Exchange,
    name: str,
    unit: Container,
    labels: Mapping[str, str],
    prepared: Prepared,
    may_start: Callable[[], bool],
) -> None:
    """Create a container, and start it if `may_start` agrees."""
    with _client(exchange) as client:
        init = unit.init and not _has_own_init(client, prepared.image, unit)
        try:
            _start(client, name, replace(unit, init=init), labels, prepared, may_start)
        except APIError as error:
            if not (init and _NO_INIT.search(str(error.explanation))):
                raise
            with contextlib.suppress(NotFound):
                client.remove_container(name, v=True, force=True)
            _start(client, name, replace(unit, init=False), labels, prepared, may_start)


def _has_own_init(client: docker.APIClient, image: str, unit: Container) -> bool:
    config = client.inspect_image(image).get("Config") or {}  # type: ignore[no-untyped-call]
    argv = unit.argv or config.get("Entrypoint") or unit.command or config.get("Cmd") or [""]
    return posixpath.basename(argv[0]) in _INITS


def _start(
    client: docker.APIClient,
    name: str,
    unit: Container,
    labels: Mapping[str, str],
    prepared: Prepared,
    may_start: Callable[[], bool],
) -> None:
    image, results, network = prepared
    mounts = [Mount(to, path, "bind", read_only=True) for path, to in unit.mounts.items()]
    files = {FILES_VARIABLE: json.dumps(dict(unit.files))} if unit.files else {}
    listed = {
        "sledge.env": " ".join(unit.env),
        "sledge.ports": " ".join(str(port) for _, port in unit.ports.values()),
    }
    if isolation := unit.isolation:
        labels = dict.fromkeys(_READ_LABELS, "") | {**labels}
    config = client.create_host_config(
        mounts=[*mounts, Mount(RESULTS, results, "bind")] if results else mounts,
        network_mode=network,
        port_bindings={port: tuple(to) for port, to in unit.ports.items()} or None,
        cap_drop=["ALL"],
        cap_add=["DAC_OVERRIDE", *unit.capabilities],  # to read an input, whoever owns it
        security_opt=["no-new-privileges"],
        init=unit.init or None,
        shm_size=unit.memory,  # what is put there counts against its memory
        log_config=LogConfig(type="json-file", config={"max-size": "1m", "max-file": "2"}),
    )
    config.update(_limits(unit))
    endpoints: Any = None
    if isolation:
        config["Runtime"] = isolation.runtime or ""
        config["Dns"] = [] if isolation.resolves_names else [_NO_RESOLVER]
        endpoint = client.create_endpoint_config(aliases=[unit.shares[0].slice])
        endpoints = {"EndpointsConfig": {network: endpoint}}
    created = client.create_container(
        image,
        entrypoint=list(unit.argv) or None,
        command=list(unit.command) or None,
        name=name,
        labels={**labels, **{key: text for key, text in listed.items() if text}},
        environment={**unit.env, **files} or None,
        ports=[tuple(port.split("/")) for port in unit.ports] or None,
        host_config=config,
        networking_config=endpoints,
        # Docker would start an image's health checks as often as it asks, outside its quota.
        healthcheck={"test": ["NONE"]} if isolation else None,
        use_config_proxy=False,
    )
    _require_limits(created)
    if unit.files:
        client.put_archive(created["Id"], "/", _archive(unit.files))
    if may_start():
        client.start(created["Id"])


def update(exchange: Exchange, name: str, unit: Container) -> None:
    # The SDK's `update_container` cannot set the limit on processes.
    status, answer = exchange("POST", f"/containers/{name}/update", json.dumps(_limits(unit)))
    if status != 200:
        raise HostError(f"Docker refused: {json.loads(answer).get('message')}")
    _require_limits(json.loads(answer))


def remove(
    exchange: Exchange,
    name: str,
    testbed: str,
    stop_timeout: float | None,
    on_stop: Callable[[bool], None] | None,
) -> None:
    """Stop a container and remove it. In between, `on_stop` is told whether it had been running."""
    with _client(exchange) as client, contextlib.suppress(NotFound):
        found = client.inspect_container(name)
        if (found["Config"]["Labels"] or {}).get("sledge.testbed") == testbed:
            timeout = _STOP_SECONDS if stop_timeout is None else math.ceil(stop_timeout)
            client.stop(found["Id"], timeout=timeout)
            if on_stop:
                on_stop(found["State"]["Status"] != "exited")
            try:
                client.remove_container(found["Id"], v=True, force=True)
            except APIError as error:
                if error.status_code != HTTPStatus.CONFLICT:
                    raise
                client.wait(found["Id"], condition="removed")  # the timer is removing it


def _archive(files: Mapping[str, str]) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for path, text in files.items():
            member = tarfile.TarInfo(path.lstrip("/"))
            member.size = len(text.encode())
            archive.addfile(member, io.BytesIO(text.encode()))
    return buffer.getvalue()


def _limits(unit: Container) -> dict[str, Any]:
    # Not NanoCpus: a container made with that can never be given a new quota.
    quota = round(unit.cores * CPU_PERIOD) or _SMALLEST_QUOTA  # to Docker, 0 is no limit
    limits = {"CpuPeriod": CPU_PERIOD, "CpuQuota": quota, "CpusetCpus": str(unit.cpus)}
    if unit.memory:
        # MemorySwap is memory and swap together, and the kernel rounds one byte of swap down to
        # none. runc 1.1 does not tell systemd of a limit of 0, so a daemon-reload would lift it.
        limits |= {"Memory": unit.memory, "MemorySwap": unit.memory + 1}
    if unit.pids:
        limits["PidsLimit"] = unit.pids
    return limits


def _require_limits(answer: Mapping[str, Any]) -> None:
    """Raise if Docker has dropped a limit. Where the kernel lacks one, it only warns."""
    for warning in answer.get("Warnings") or ():
        for limit, pattern in _DROPPED.items():
            if re.search(pattern, warning, re.IGNORECASE):
                raise HostError(f"Docker cannot enforce the {limit}: {warning}")
