"""Call one function for many hosts at once, in threads."""

from collections.abc import Callable, Collection, Hashable, Iterable
from concurrent.futures import ALL_COMPLETED, FIRST_EXCEPTION, Future, wait
from typing import Any, TypeVar

from sledge.errors import HostError
from sledge.hosts import in_background

Item = TypeVar("Item", bound=Hashable)
Result = TypeVar("Result")


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], *, abandon: bool = False
) -> tuple[dict[Item, Result], dict[Item, HostError]]:
    """Return the results and the failures, in the order of `items`.

    With `abandon`, the first failure or an interrupt returns without waiting for the other calls.
    That suits only calls that change nothing. Otherwise every call ends before this returns.
    """
    futures: dict[Item, Future[Result]] = {}
    try:
        for item in items:
            futures[item] = in_background(function, item)
        wait(futures.values(), return_when=FIRST_EXCEPTION if abandon else ALL_COMPLETED)
    except BaseException:
        if not abandon:
            wait_through_interrupts(futures.values())
        raise
    results, failures = {}, {}
    for item, future in futures.items():
        if future.done():
            try:
                results[item] = future.result()
            except HostError as error:
                failures[item] = error
    return results, failures


def wait_through_interrupts(futures: Collection[Future[Any]]) -> None:
    while True:
        try:
            wait(futures)
        except (KeyboardInterrupt, SystemExit):
            continue
        return


def catching(function: Callable[[Item], Result]) -> Callable[[Item], Result | HostError]:
    """The function, returning its HostError instead of raising it."""

    def call(item: Item) -> Result | HostError:
        try:
            return function(item)
        except HostError as error:
            return error

    return call
