"""Pull images from their registries with the login's credentials, and keep those of bookings.

A *booking tag* is a further tag on the node. It keeps one version of an image wherever the image's
own tag moves to, and `docker image prune` spares it.
"""

from __future__ import annotations

import base64
import contextlib
import hashlib
import json
import os
import socket
import subprocess
from collections.abc import Collection, Generator, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from sledge.hosts.helper import containers, deadlines, docker_socket, records
from sledge.hosts.helper.system import Json, RefusedError, System

BOOKED_REPOSITORY = "sledge-booked"
_DOCKER_HUB = "https://index.docker.io/v1/"
_REPORT_SECONDS = 0.5
_STALL_SECONDS = 600
"""A pull fails once Docker has said nothing for this long. It may queue behind other pulls."""


def split(image: str) -> tuple[str, str]:
    """An image's repository, and its digest or else its tag."""
    name, _, digest = image.partition("@")
    repository, colon, tag = name.rpartition(":")
    if not colon or "/" in tag:  # the colon was that of a registry's port
        repository, tag = name, "latest"
    return repository, digest or tag


class NodeImages:
    """The images of one node of one testbed."""

    def __init__(self, system: System, site: Json) -> None:
        self._system = system
        node = hashlib.sha256(f"{site['testbed']} {site['node']}".encode()).hexdigest()[:12]
        self._repository = f"{BOOKED_REPOSITORY}/{node}"

    def to_run(self, image: str, booking_tag: str | None) -> str:
        """The name under which Docker has the version of an image that is to run."""
        kept = f"{self._repository}:{booking_tag}"
        return kept if booking_tag and self._inspect(kept) else image

    def fetch(self, image: str, pull: str, booking_tag: str | None) -> Generator[Json, None, None]:
        """Get an image as the policy `pull` says. Yields the progress, and last the `digest`."""
        name = self.to_run(image, booking_tag)
        can_move = name == image and "@" not in image
        if (pull == "always" and can_move) or not self._inspect(name):
            if pull == "never":
                raise RefusedError(f"it has no image {image}, and is not allowed to pull any")
            yield from _progress(self._system, image)
        if not (found := self._inspect(name)):
            raise RefusedError(f"the image {image} was removed as soon as it had been pulled")
        if booking_tag and name == image:
            tag = urlencode({"repo": self._repository, "tag": booking_tag})
            self._ask("POST", f"/images/{found['Id']}/tag?{tag}")
        digests = (each.partition("@") for each in found.get("RepoDigests") or ())
        own = [digest for repository, _, digest in digests if repository == split(image)[0]]
        yield {"ready": True, "digest": own[0] if own else None}

    def untag(self, keep: Collection[str]) -> None:
        """Remove the node's other booking tags. One that is still in use goes at a later call."""
        filters = quote(json.dumps({"reference": [self._repository]}))
        for image in self._ask("GET", f"/images/json?filters={filters}") or ():
            for repository, tag in map(split, image["RepoTags"] or ()):
                if repository == self._repository and tag not in keep:
                    with contextlib.suppress(RefusedError):
                        self._ask("DELETE", f"/images/{repository}:{tag}")

    def _inspect(self, image: str) -> Any:
        return self._ask("GET", f"/images/{image}/json")

    def _ask(self, method: str, path: str) -> Any:
        try:
            status, answer = self._system.docker(method, path, "", patient=method != "GET")
        except OSError as error:
            raise RefusedError(containers.outage(error)) from None
        if status >= 400 and status != 404:
            raise RefusedError(f"Docker refused: {json.loads(answer).get('message')}")
        return json.loads(answer) if answer and status != 404 else None


def _progress(system: System, image: str) -> Iterator[Json]:
    """Pull an image, and yield how far that has come about twice a second."""
    layers: dict[str, tuple[int, int]] = {}
    is_found, heard_at = False, system.since_boot()
    reported_at = heard_at
    with contextlib.closing(system.pull(image)) as events:
        for event in events:
            now = system.since_boot()
            if error := event.get("error") or event.get("message"):
                raise RefusedError(f"{image} cannot be pulled: {error}")
            if now - heard_at > _STALL_SECONDS and not event:
                raise RefusedError(f"{image} cannot be pulled: its registry has stopped sending")
            is_first, status = bool(event) and not is_found, event.get("status")
            if event:
                is_found, heard_at = True, now
            if status == "Downloading":
                detail = event.get("progressDetail") or {}
                done = detail.get("current", 0)
                layers[event["id"]] = done, max(done, detail.get("total", 0))
            elif status == "Download complete" and event["id"] in layers:
                layers[event["id"]] = layers[event["id"]][1], layers[event["id"]][1]
            if is_first or now - reported_at >= _REPORT_SECONDS:
                reported_at = now
                yield {
                    "found": is_found,
                    "bytes": sum(done for done, _ in layers.values()),
                    "total_bytes": sum(size for _, size in layers.values()),
                }


def docker_pull(image: str) -> Generator[Json, None, None]:
    """Docker's events as it pulls, and an empty one while it is silent. Closing ends the pull."""
    repository, version = split(image)
    login = base64.urlsafe_b64encode(json.dumps(_credentials(repository)).encode()).decode()
    request = (
        f"POST /images/create?{urlencode({'fromImage': repository, 'tag': version})} HTTP/1.0\r\n"
        f"X-Registry-Auth: {login}\r\nContent-Length: 0\r\n\r\n"
    )
    with docker_socket.connect() as connection:
        connection.sendall(request.encode())
        connection.settimeout(_REPORT_SECONDS)
        pending = b""
        while True:
            try:
                if not (data := connection.recv(65536)):
                    return
            except socket.timeout:
                yield {}
                continue
            *lines, pending = (pending + data).split(b"\n")
            # The other lines are HTTP's header. A refusal has its cause in the body too.
            yield from (json.loads(line) for line in lines if line.startswith(b"{"))


def _credentials(repository: str) -> Json:
    """What `docker login` has stored for a repository's registry, in its file or by its helper."""
    host, slash, _ = repository.partition("/")
    is_registry = slash and host != "docker.io" and ({".", ":"} & {*host} or host == "localhost")
    server = host if is_registry else _DOCKER_HUB
    folder = Path(os.environ.get("DOCKER_CONFIG") or Path.home() / ".docker")
    config = deadlines.read_json(folder / "config.json")
    with contextlib.suppress(OSError, subprocess.SubprocessError, *records.MALFORMED):
        if store := config.get("credHelpers", {}).get(server) or config.get("credsStore"):
            ask = [f"docker-credential-{store}", "get"]
            answer = subprocess.run(ask, input=server.encode(), capture_output=True, timeout=30)
            stored = json.loads(answer.stdout)
            if stored["Username"] == "<token>":
                return {"identitytoken": stored["Secret"], "serveraddress": server}
            user, password = stored["Username"], stored["Secret"]
            return {"username": user, "password": password, "serveraddress": server}
        for key, stored in config["auths"].items():
            if _host(key) == _host(server):
                user, _, password = base64.b64decode(stored["auth"]).decode().partition(":")
                login = {"username": user, "password": password, "serveraddress": server}
                return {**login, "identitytoken": stored.get("identitytoken", "")}
    return {}


def _host(server: str) -> str:
    return server.rpartition("://")[2].partition("/")[0]
