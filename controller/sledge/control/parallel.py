"""Doing one thing to many hosts at once."""

from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ALL_COMPLETED, FIRST_EXCEPTION, wait
from typing import TypeVar

from sledge.errors import HostError
from sledge.hosts import in_background

Item = TypeVar("Item", bound=Hashable)
Result = TypeVar("Result")


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], *, abandon: bool = False
) -> tuple[dict[Item, Result], dict[Item, HostError]]:
    """The results and the failures, in the order of `items`.

    With `abandon`, which suits only calls that change nothing, the first failure or an interrupt
    leaves the rest behind. Otherwise even an interrupt waits, so that nothing changes after it.
    """
    futures = {item: in_background(function, item) for item in items}
    try:
        wait(futures.values(), return_when=FIRST_EXCEPTION if abandon else ALL_COMPLETED)
    except KeyboardInterrupt:
        if not abandon:
            wait(futures.values())
        raise
    results, failures = {}, {}
    for item, future in futures.items():
        if future.done():
            try:
                results[item] = future.result()
            except HostError as error:
                failures[item] = error
    return results, failures


def catching(function: Callable[[Item], Result]) -> Callable[[Item], Result | HostError]:
    """The function, returning its failure instead of raising it."""

    def call(item: Item) -> Result | HostError:
        try:
            return function(item)
        except HostError as error:
            return error

    return call
