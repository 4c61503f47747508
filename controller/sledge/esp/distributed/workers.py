"""Where independent pieces of work run: in this process, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

from sledge.errors import HostError, InputError

T = TypeVar("T")

_CONNECT_SECONDS = 10


class Workers(Protocol):
    """Something that runs function calls, perhaps in parallel."""

    def keep(self, make: Callable[..., object], *arguments: object) -> object:
        """Build an object on a worker, and return a handle that `map` accepts in its place."""

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """The result of each call, in order."""


class InProcess:
    """Runs each call in this process, one after another."""

    def keep(self, make: Callable[..., object], *arguments: object) -> object:
        return make(*arguments)

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        return (function(*arguments) for arguments in calls)


class OnDask:
    """Runs calls on a Dask cluster, which rebuilds whatever a lost worker held."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def keep(self, make: Callable[..., object], *arguments: object) -> object:
        return self._client.submit(make, *arguments, pure=False)

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        futures = [self._client.submit(function, *arguments, pure=False) for arguments in calls]
        return (future.result() for future in futures)


@contextmanager
def workers_at(scheduler: str | None) -> Iterator[Workers]:
    """The workers of the Dask scheduler at that address, or without one, this process."""
    if scheduler is None:
        yield InProcess()
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'sledge-ctl[dask]'") from None
    connect: Any = Client
    try:
        client = connect(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f'"{scheduler}" is no address of a Dask scheduler: {error}') from None
    except OSError as error:
        raise HostError(f"{scheduler}: no Dask scheduler answers. Is it running?") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError as error:
            raise HostError(
                f"{scheduler} has no workers. Start one: dask worker {scheduler}"
            ) from error
        yield OnDask(client)
