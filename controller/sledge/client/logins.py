"""Servers' addresses, and the private files in which `login` keeps a token for each."""

import logging
import os
import re
import stat
import tempfile
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import quote, urlsplit

from pydantic import BaseModel, Field, ValidationError

from sledge.client.errors import TokenError
from sledge.errors import InputError
from sledge.hosts.transport.backend import state_dir

_DEFAULT_PORTS = {"http": 80, "https": 443}

log = logging.getLogger(__name__)


class Login(BaseModel):
    """What is needed to call one server."""

    token: str | None = Field(default=None, repr=False)
    ca: Path | None = None
    """The PEM file of the certificate authority to trust, in place of the usual ones."""


def server_url(typed: str) -> str:
    """A server's URL in one spelling. No error repeats what was typed, which may hold a token."""
    advice = "a server's URL is written as https://HOST:PORT"
    try:
        parts = urlsplit(typed.strip())
        host, port = parts.hostname, parts.port
    except ValueError:
        raise InputError(advice) from None
    if parts.scheme not in _DEFAULT_PORTS or not host or re.search(r"\s", host):
        raise InputError(advice)
    if "@" in parts.netloc or parts.query:
        raise InputError(f"{advice}, with no token in it. Use `sledge-ctl login` or SLEDGE_TOKEN")
    host = f"[{host}]" if ":" in host else host
    address = host if port in (None, _DEFAULT_PORTS[parts.scheme]) else f"{host}:{port}"
    return f"{parts.scheme}://{address}{parts.path.rstrip('/').removesuffix('/api/v1')}"


def checked_token(typed: str) -> str:
    """A token as it may be pasted, without the space around it."""
    token = typed.strip(" \t\r\n\ufeff")
    if not re.fullmatch(r"[!-~]+", token):
        raise TokenError("that is no token. One is a single word, which starts with sledge_")
    return token


def file_of(url: str) -> Path:
    return state_dir() / "logins" / f"{quote(url, safe='')}.json"


def load(url: str) -> Login:
    """What `login` has kept for this server, if anything."""
    path = file_of(url)
    try:
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_mode & (stat.S_IRWXG | stat.S_IRWXO):
                raise TokenError(f"{path}: holds a token, and is open to others. Run `chmod 600`")
            return Login.model_validate_json(file.read())
    except FileNotFoundError:
        return Login()
    except OSError as error:
        raise TokenError(f"{path}: cannot be read: {error.strerror}") from None
    except ValidationError:
        raise TokenError(f"{path}: is damaged. Run `sledge-ctl login {url}` again") from None


def kept_authority(url: str) -> Path | None:
    """The certificate authority that `login` was given, if its file can still be used."""
    with suppress(TokenError):
        return load(url).ca
    return None


def warn_if_exposed(url: str) -> None:
    parts = urlsplit(url)
    with suppress(ValueError):
        if ip_address(parts.hostname or "").is_loopback:
            return
    if parts.scheme == "http" and parts.hostname != "localhost":
        log.warning("%s is not https, so your token crosses the network in the clear", url)


def forget(url: str) -> None:
    try:
        file_of(url).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{file_of(url)}: cannot be removed: {error.strerror}") from None


def save(url: str, login: Login) -> Path:
    """Replace the server's file in one step, with one that only its owner can read."""
    path = file_of(url)
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
            draft.write(login.model_dump_json(exclude_none=True))
        os.replace(draft.name, path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    return path
