"""Call a server over HTTP: wait out what passes, and raise the rest as sledge's errors."""

import json
import logging
import math
import ssl
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from time import monotonic, sleep
from typing import Any, TypeVar

import requests
from pydantic import ValidationError

from sledge.client import errors
from sledge.client.errors import ConflictError, RequestError, ServerError
from sledge.errors import InputError
from sledge.server.api.schemas import ConflictBody

Result = TypeVar("Result")

_TIMEOUTS = 10, 150
"""Seconds to connect, and to wait for an answer. The server answers a PUT within 120."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2
_REFUSALS = {401: errors.TokenError, 403: errors.ForbiddenError, 404: errors.NotFoundError}
_BROKEN = requests.ConnectionError, requests.Timeout, requests.exceptions.ChunkedEncodingError

log = logging.getLogger(__name__)


class _PassingError(ServerError):
    """A failure that the same call may not meet a little later."""

    def __init__(self, cause: str, retry_after: float = 0) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


class _BusyError(_PassingError):
    """The server works, and has told the caller to slow down."""


class Connection:
    """The calls of one token to one server. Any thread may use it."""

    def __init__(self, url: str, token: str, ca: Path | None, patience: float) -> None:
        self.url, self.patience = url, patience
        self._token = token
        self._verify = _checked_authority(ca) if ca else True
        self._session = requests.Session()
        # Given as `auth`, since an entry in ~/.netrc would replace a plain header.
        self._session.auth = self._authorize

    def close(self) -> None:
        self._session.close()

    def call(
        self,
        method: str,
        path: str,
        read: Callable[[requests.Response], Result],
        *,
        body: object = None,
        query: Mapping[str, Any] | None = None,
        repeatable: bool = True,
    ) -> Result:
        """Make a call and `read` its answer. A path with no leading slash is under /api/v1.

        While the server is away, the call is repeated for `patience` seconds. One that is not
        `repeatable` is repeated only after a 429. A `body` of bytes is a command's input, which
        may take any time to be read. Any other is sent as JSON.
        """
        url = self.url + (path if path.startswith("/") else f"/api/v1/{path}")
        pause, give_up = _FIRST_PAUSE, math.inf
        while True:
            try:
                return self._try(method, url, read, body, query)
            except _BusyError as busy:
                give_up = math.inf
                sleep(max(pause, busy.retry_after))
            except _PassingError as failure:
                is_first = give_up == math.inf
                give_up = min(give_up, monotonic() + self.patience)
                if not repeatable or (left := give_up - monotonic()) <= 0:
                    raise ServerError(f"{self.url}: {failure}") from None
                if is_first:
                    log.warning("%s: %s. Trying again for %g s", self.url, failure, self.patience)
                sleep(min(left, max(pause, failure.retry_after)))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _try(
        self,
        method: str,
        url: str,
        read: Callable[[requests.Response], Result],
        body: object,
        query: Mapping[str, Any] | None,
    ) -> Result:
        is_raw = isinstance(body, bytes)
        try:
            with self._session.request(
                method,
                url,
                params=query,
                data=body if body is None or isinstance(body, bytes) else _as_json(body),
                headers={"Content-Type": f"application/{'octet-stream' if is_raw else 'json'}"},
                timeout=None if is_raw else _TIMEOUTS,
                verify=self._verify,
                allow_redirects=False,
                stream=True,
            ) as response:
                if response.status_code >= 300:
                    raise self._error_of(response)
                return read(response)
        except _BROKEN as error:
            raise self._failure_of(error) from None
        except requests.JSONDecodeError:
            raise ServerError(f"{self.url}: its answer is not JSON. Is it `serve`?") from None
        except ValidationError:
            advice = "Is it `serve`, and no newer than this sledge-ctl?"
            raise ServerError(f"{self.url}: its answer cannot be understood. {advice}") from None
        except requests.RequestException as error:
            raise ServerError(self._without_token(f"{self.url}: {error}")) from None

    def _authorize(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def _error_of(self, response: requests.Response) -> Exception:
        code, retry_after = response.status_code, _retry_after(response)
        try:
            body = ConflictBody.model_validate_json(response.content)
        except ValidationError:
            body = None  # a proxy has answered, or something that is not `serve`
        detail = self._without_token(body.detail if body else f"{code} {response.reason}")
        if code == 429:
            return _BusyError(detail, retry_after)
        if code == 503 or (code in (502, 504) and not body):
            return _PassingError(detail, retry_after)
        if code == 401:
            detail = f"{self.url} does not accept the token. It may have been revoked"
        elif not body or code >= 500:
            return ServerError(detail if body else f"{self.url}: {detail}. Is that `serve`'s URL?")
        elif code == 404 and detail == "Not Found":
            return ServerError(f"{self.url} lacks this route. Check the URL, or upgrade the server")
        elif code == 409:
            conflict = ConflictError(*detail.splitlines())
            conflict.earliest_start = body.earliest_start
            conflict.largest_demand = body.largest_demand
            return conflict
        return _REFUSALS.get(code, RequestError)(*detail.splitlines())

    def _failure_of(self, error: BaseException) -> ServerError:
        """Word a broken connection by its first cause, which the libraries bury in their own."""
        while cause := error.__cause__ or error.__context__:
            if isinstance(error, ssl.SSLError):
                break
            error = cause
        if isinstance(error, ssl.SSLCertVerificationError):
            return ServerError(
                f"{self.url}: its certificate is not trusted: {error.verify_message.rstrip('.')}. "
                "Name your lab's certificate authority with `login --ca FILE` or SLEDGE_CA"
            )
        if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
            return ServerError(f"{self.url}: TLS failed: {error.reason}. Does it speak plain http?")
        if isinstance(error, OSError) and error.strerror:
            return _PassingError(error.strerror)
        return _PassingError(
            "timed out" if isinstance(error, TimeoutError) else "the connection broke"
        )

    def _without_token(self, text: str) -> str:
        return text.replace(self._token, "…")


def _checked_authority(path: Path) -> str:
    try:
        ssl.create_default_context(cafile=path)
    except OSError as error:
        why = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"{path}: cannot be used as a certificate authority: {why}") from None
    return str(path)


def _retry_after(response: requests.Response) -> float:
    seconds = response.headers.get("Retry-After", "")
    return int(seconds) if seconds.isascii() and seconds.isdigit() else 0


def _as_json(body: object) -> bytes:
    try:
        return json.dumps(body, default=_plain, allow_nan=False).encode()
    except (TypeError, ValueError) as error:
        raise InputError(f"the request cannot be written as JSON: {error}") from None


def _plain(value: Any) -> object:
    """The JSON form of the values that a notebook has at hand: times, spans and NumPy's numbers."""
    if isinstance(value, datetime):
        return value.astimezone().isoformat()  # the server may be in another time zone
    if isinstance(value, timedelta):
        return f"{value.total_seconds():f}s"
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")
