"""Changing containers with the Docker SDK, whose requests travel over the helper's connection.

The SDK's own SSH transport would open further connections, and ignores jump hosts and most of the
user's SSH settings.
"""

import contextlib
import io
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import docker
import requests
from docker.errors import APIError, NotFound
from docker.types import LogConfig, Mount

from sledge.errors import HostError
from sledge.hosts.units import CPU_PERIOD, Container

Exchange = Callable[[str, str, str], tuple[int, str]]
"""From an HTTP method, path and body to the engine's status and answer."""


class _Adapter(requests.adapters.BaseAdapter):
    def __init__(self, exchange: Exchange) -> None:
        super().__init__()
        self._exchange = exchange

    def send(self, request: requests.PreparedRequest, *_: Any, **__: Any) -> requests.Response:
        body = request.body.decode() if isinstance(request.body, bytes) else request.body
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
            raise HostError(f"Docker refused: {error.explanation}") from None


def start(exchange: Exchange, name: str, unit: Container, labels: Mapping[str, str]) -> None:
    with _client(exchange) as client:
        limits = client.create_host_config(
            **_limits(unit),
            mounts=[Mount(to, path, "bind", read_only=True) for path, to in unit.mounts.items()],
            network_mode="bridge" if unit.network else "none",
            cap_drop=["ALL"],
            cap_add=["DAC_OVERRIDE"],  # to read a mounted input, whoever owns it
            security_opt=["no-new-privileges"],
            log_config=LogConfig(type="json-file", config={"max-size": "1m", "max-file": "2"}),
        )
        created = client.create_container(
            unit.image,
            entrypoint=list(unit.argv),
            name=name,
            labels=dict(labels),
            host_config=limits,
            use_config_proxy=False,
        )
        client.start(created["Id"])


def update(exchange: Exchange, name: str, unit: Container) -> None:
    with _client(exchange) as client:
        client.update_container(name, **_limits(unit))


def remove(exchange: Exchange, name: str, testbed: str) -> None:
    with _client(exchange) as client, contextlib.suppress(NotFound):
        found = client.inspect_container(name)
        if (found["Config"]["Labels"] or {}).get("sledge.testbed") == testbed:
            client.stop(found["Id"], timeout=2)
            client.remove_container(found["Id"], v=True, force=True)


def _limits(unit: Container) -> dict[str, Any]:
    # Not nano_cpus: a container made with that can never be given a new quota.
    quota = round(unit.cores * CPU_PERIOD)
    return {"cpu_period": CPU_PERIOD, "cpu_quota": quota, "cpuset_cpus": str(unit.cpus)}
