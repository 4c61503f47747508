"""Turn what each node carries in total into each request's shares."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Mapping


def deal(
    stock: Iterable[tuple[float, str]], needs: Mapping[str, float]
) -> dict[str, dict[str, float]]:
    """Share out (amount, node) pairs among requests, each on few nodes.

    A request takes the smallest lot that completes it, or failing that the largest one whole.
    Every share empties a lot or completes a request, so there are fewer shares than both together.
    """
    lots = sorted(lot for lot in stock if lot[0] > 0)
    largest = lots[-1][1] if lots else None
    dealt: dict[str, dict[str, float]] = {}
    for name, need in sorted(needs.items(), key=lambda item: (-item[1], item[0])):
        shares = dealt[name] = {}
        noise = need * 1e-12
        while need > noise and lots:
            completes = lots[-1][0] >= need - noise
            amount, node = lots.pop(bisect_left(lots, (need - noise, "")) if completes else -1)
            shares[node] = min(amount, need)
            if amount > need + noise:
                insort(lots, (amount - need, node))
            need -= amount
        if need > noise and largest is not None:
            # The stock fell short by a rounding error, which the largest lot feels least.
            shares[largest] = shares.get(largest, 0) + need
    return dealt
