"""Divide each node's total of a type among the requests of that type."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Mapping
from typing import TypeVar

N = TypeVar("N", str, int)  # a node, by name or by index


def assign_shares(
    totals: Iterable[tuple[float, N]], needs: Mapping[str, float]
) -> dict[str, dict[N, float]]:
    """Share out (amount, node) pairs among requests, each on few nodes.

    This is best fit: a request takes the smallest amount that completes it, or else the largest
    whole. Each share empties a node or completes a request, which bounds the number of shares.
    """
    left = sorted(total for total in totals if total[0] > 0)
    largest = left[-1][1] if left else None
    assigned: dict[str, dict[N, float]] = {}
    for name, need in sorted(needs.items(), key=lambda item: (-item[1], item[0])):
        shares = assigned[name] = {}
        noise = need * 1e-12
        while need > noise and left:
            completes = left[-1][0] >= need - noise
            amount, node = left.pop(bisect_left(left, (need - noise,)) if completes else -1)
            shares[node] = min(amount, need)
            if amount > need + noise:
                insort(left, (amount - need, node))
            need -= amount
        if need > noise and largest is not None:
            # The totals fell short by a rounding error. It matters least on the largest node.
            shares[largest] = shares.get(largest, 0) + need
    return assigned
