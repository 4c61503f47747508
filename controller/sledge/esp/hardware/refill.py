"""A local search that packs whole items into bins: empty a few bins, and fill them again.

Each round takes the items out of two or three bins, adds a few of those that wait, and gives each
bin in turn the best subset that fits. Its random numbers are seeded, so a given number of rounds
always gives the same packing.
"""

import math
import random
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_MOST_TAKEN = 7  # items taken out in a round. Every subset of these and the next is tried
_NEWCOMERS = 5  # waiting items tried in a round
_NOISE = 0.05  # on what an item is worth to a bin, so that rounds on the same bins differ
_WEIGHT_SHARE = 0.2  # of that worth. The rest is the item's size
_TEMPERATURE = 0.01  # the typical loss that a round may bring, in bins


class Item(NamedTuple):
    """Something that goes into one bin whole, or waits."""

    weight: int  # what is gained by packing it
    loads: Sequence[Sequence[float]]  # by bin and resource. Infinite where it may not go
    bin: int | None  # where it starts
    running: bool  # whether it is given up only for a gain in weight


class Refill:
    """The search. `best` has each item's bin, or None, in the heaviest packing found so far."""

    def __init__(self, rooms: Sequence[Sequence[float]], items: Sequence[Item]) -> None:
        """`rooms` is what each bin has of each resource. Every item must fit some empty bin."""
        self._items, self._random = items, random.Random(0)
        self._rooms = np.array(rooms)
        # Twice the room is as impossible as infinity, and can be multiplied by zero.
        self._loads = np.minimum([item.loads for item in items], 2 * self._rooms + 1)
        self._prices, self._sizes = _measure(self._rooms, np.array([each.loads for each in items]))
        heaviest = max(item.weight for item in items) or 1
        # Weights can be too large for floats, so they are scaled, and are compared as integers.
        self._heaviest = heaviest
        self._values = np.array([item.weight / heaviest for item in items])
        self._density: list[float] = (self._values / self._sizes).tolist()
        self._held: list[list[int]] = [[] for _ in rooms]
        for i, item in enumerate(items):
            if item.bin is not None:
                self._held[item.bin].append(i)
        self._waiting = self._densest_first([i for i, it in enumerate(items) if it.bin is None])
        self._free = [self._free_in(bin, held) for bin, held in enumerate(self._held)]
        self._behind = 0  # the weight by which the present packing is worse than the best
        self.best = [item.bin for item in items]

    def run(self, rounds: int) -> bool:
        """Search for so many more rounds, or until no item waits. Say whether `best` improved."""
        before = self.best
        for _ in range(rounds):
            if not self._waiting:
                break
            self._round()
            if self._behind < 0:
                bins = {i: bin for bin, held in enumerate(self._held) for i in held}
                self.best, self._behind = [bins.get(i) for i in range(len(self._items))], 0
        return self.best is not before

    def _round(self) -> None:
        rng, bins = self._random, self._choose_bins()
        inside = [i for bin in bins for i in self._held[bin]]
        taken = rng.sample(inside, min(len(inside), _MOST_TAKEN))
        # The densest items are tried most often.
        newcomers = {
            self._waiting[int(len(self._waiting) * rng.random() ** 3)] for _ in range(_NEWCOMERS)
        }
        price = min(self._density[i] for i in newcomers)  # the value of a bin's worth of room
        left, held = [*taken, *newcomers], {}
        for bin in bins:
            worth = self._values[left]
            if bin != bins[-1]:  # fill it tightly, to leave the last bin the most room
                worth = _WEIGHT_SHARE * worth + (1 - _WEIGHT_SHARE) * price * self._sizes[left]
                worth *= [1 + _NOISE * rng.random() for _ in left]
            staying = [i for i in self._held[bin] if i not in taken]
            chosen = self._best_subset(bin, staying, left, worth)
            held[bin], left = staying + chosen, [i for i in left if i not in chosen]
        gain = sum(self._items[i].weight for i in newcomers)
        gain -= sum(self._items[i].weight for i in left)
        if gain <= 0 and any(self._items[i].running for i in left if i not in newcomers):
            return
        free = {bin: self._free_in(bin, held[bin]) for bin in bins}
        # Free room is of more use in one bin than spread over several.
        gathered = max(free.values()) - max(self._free[bin] for bin in bins)
        allowance = gathered - _TEMPERATURE * math.log(1 - rng.random())
        if gain > 0 or gain / self._heaviest + price * allowance >= 0:
            self._behind -= gain
            for bin in bins:
                self._held[bin], self._free[bin] = held[bin], free[bin]
            if newcomers != set(left):
                others = [i for i in self._waiting if i not in newcomers]
                self._waiting = self._densest_first(others + left)

    def _choose_bins(self) -> list[int]:
        """Two or three bins at random, of which the last tends to have much free room."""
        count = len(self._held)
        bins = self._random.sample(range(count), min(count, 4))
        roomy = max(bins[-3:], key=self._free.__getitem__)
        bins.remove(roomy)
        return [*bins[: self._random.choice((1, 1, 2))], roomy]

    def _best_subset(
        self, bin: int, staying: list[int], offered: list[int], worth: Floats
    ) -> list[int]:
        """The `offered` items of most worth that fit in a bin beside those `staying`."""
        room = self._rooms[bin] - self._loads[staying, bin].sum(axis=0)
        subsets = _subsets(len(offered))
        fitting = (self._loads[offered, bin].T @ subsets <= room[:, None]).all(axis=0)
        best = int((worth @ subsets * fitting).argmax())
        return [i for bit, i in enumerate(offered) if best >> bit & 1]

    def _free_in(self, bin: int, held: list[int]) -> float:
        return float((self._rooms[bin] - self._loads[held, bin].sum(axis=0)) @ self._prices)

    def _densest_first(self, items: list[int]) -> list[int]:
        return sorted(items, key=self._density.__getitem__, reverse=True)


def _measure(rooms: Floats, loads: Floats) -> tuple[Floats, Floats]:
    """A price for each resource, such that the mean bin costs 1, and each item's size at them.

    The resources that are asked for most, for what there is of them, get most of the price.
    """
    supply, least = rooms.mean(axis=0) + 1e-12, loads.min(axis=1)
    scarcity = (least.sum(axis=0) / supply) ** 4 + 1e-12
    prices = scarcity / scarcity.sum() / supply
    return prices, least @ prices + 1e-12


@cache
def _subsets(count: int) -> Floats:
    """A column of zeros and ones for each subset of so many items: the bits of its index."""
    return (np.arange(2**count) >> np.arange(count)[:, None] & 1).astype(float)
