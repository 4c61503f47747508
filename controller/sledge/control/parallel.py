"""Call one function for many hosts or units at once, in a bounded number of threads."""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Hashable, Iterable
from concurrent.futures import ALL_COMPLETED, FIRST_EXCEPTION, Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from sledge.errors import HostError
from sledge.hosts import in_background

Item = TypeVar("Item", bound=Hashable)
Result = TypeVar("Result")

_THREADS = 128
"""Divided evenly among the sites of one call. With more sites than this, each still gets one."""


def in_parallel(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    site: Callable[[Item], Hashable] = lambda item: item,
    abandon: bool = False,
) -> tuple[dict[Item, Result], dict[Item, HostError]]:
    """Call `function` on each item. Return the results and the failures, in the order of `items`.

    `site` tells which site an item belongs to, if a site can have several. Each site has its own
    queue and threads, so a slow host delays only its own items.

    With `abandon`, the first failure or an interrupt returns without waiting for the other calls.
    That suits only calls that change nothing. Otherwise every call that has begun ends first.
    """
    futures: dict[Item, Future[Result]] = {item: Future() for item in items}
    queues: defaultdict[Hashable, deque[Item]] = defaultdict(deque)
    for item in futures:
        queues[site(item)].append(item)

    def work(queue: deque[Item]) -> None:
        with suppress(IndexError):  # the queue is empty
            while (future := futures[item := queue.popleft()]).set_running_or_notify_cancel():
                try:
                    future.set_result(function(item))
                except BaseException as error:
                    future.set_exception(error)

    try:
        for queue in queues.values():
            for _ in range(min(len(queue), _THREADS // len(queues) or 1)):
                in_background(work, queue)
        wait(futures.values(), return_when=FIRST_EXCEPTION if abandon else ALL_COMPLETED)
    finally:
        # After an interrupt or an abandoning failure, the calls that have not begun never do.
        begun = {item: future for item, future in futures.items() if not future.cancel()}
        if not abandon:
            wait_through_interrupts(begun.values())
    results, failures = {}, {}
    for item, future in begun.items():
        if future.done():
            try:
                results[item] = future.result()
            except HostError as error:
                failures[item] = error
    return results, failures


def wait_through_interrupts(futures: Collection[Future[Any]]) -> None:
    """Wait until all are done, and ignore Ctrl-C and SIGTERM meanwhile."""
    while True:
        try:
            wait(futures)
        except (KeyboardInterrupt, SystemExit):
            continue
        return


def catching(function: Callable[[Item], Result]) -> Callable[[Item], Result | HostError]:
    """Wrap a function so that it returns its HostError instead of raising it."""

    def call(item: Item) -> Result | HostError:
        try:
            return function(item)
        except HostError as error:
            return error

    return call
