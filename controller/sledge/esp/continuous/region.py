"""What a cluster can carry when amounts are continuous: the sum of its nodes' polytopes.

The farthest point of such a sum in any direction is the sum of each node's farthest corner, which
is one array operation however many nodes there are. All else is built on that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, combinations
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sledge.esp.elements import Node

Floats: TypeAlias = NDArray[np.float64]

SLACK = 1e-10  # by which a load may exceed the region: a tenth of the verifier's tolerance
_FAR = 1e-3  # outside a node's polytope: much more than rounding can explain
_MOST_PIVOTS = 500
_BLOCK = 2000  # nodes that are worked on at once, so that the arrays stay in the CPU's cache


class Region:
    """The convex set of loads that one cluster can carry.

    A load is a fraction of `reach`: for each type, the most that the cluster can carry of it alone.
    """

    def __init__(self, nodes: Sequence[Node], types: Sequence[str], ceiling: Floats) -> None:
        """No node is ever asked for more than `ceiling` of a type. A ceiling of 0 leaves it out."""
        self.columns: list[int] = np.flatnonzero(ceiling).tolist()
        blocks = [slice(first, first + _BLOCK) for first in range(0, len(nodes) or 1, _BLOCK)]
        measured = (_measure(nodes[block], types, self.columns, ceiling) for block in blocks)
        names, alone_by_block, self._corners = zip(*measured, strict=True)
        self.names = np.concatenate(names)
        alone = np.concatenate(alone_by_block)
        self.reach: Floats = alone.sum(axis=0)
        self._axes: Floats = alone / np.where(self.reach > 0, self.reach, 1)
        for block, corners in zip(blocks, self._corners, strict=True):
            corners *= self._axes[block, None]

    def farthest(self, direction: Floats) -> Floats:
        """Each node's load at the region's farthest point in `direction`."""
        return np.concatenate([_farthest(block, direction) for block in self._corners])

    def spread(self, load: Floats) -> Floats:
        """Amounts by node and type that cover `load`, with nodes as full as they can be."""
        separator = Separator(self)
        face = separator.face(load, precision=1e-4)
        totals = sum(
            share * separator.loads_at(vertex)
            for vertex, share in zip(face.vertices, face.shares / min(1, face.outer), strict=True)
        )
        # A type asked for in amounts far below the others can be lost to rounding.
        totals += self._axes * np.maximum(0, load - np.sum(totals, axis=0))
        return np.asarray(totals * self.reach)

    def axis(self, column: int) -> Floats:
        """Each node's load when the cluster serves nothing but one type."""
        return np.where(np.arange(len(self.reach)) == column, self._axes, 0)


@dataclass(frozen=True)
class Face:
    """Where the ray through a load leaves a region. The load is inside if `outer` is at most 1."""

    outer: float  # the load is the sum of `shares` of `vertices`, and this is the sum of `shares`
    vertices: list[int]
    shares: Floats
    cut: Floats  # cut @ x <= 1 throughout the region, and it is the tightest at this load


class Separator:
    """Tests loads against one region. It caches the vertices it finds, to speed up later tests."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._vertices = np.eye(len(region.reach))
        self._directions: tuple[Floats, ...] = ()

    def loads_at(self, vertex: int) -> Floats:
        if (found := vertex - len(self._region.reach)) < 0:
            return self._region.axis(vertex)
        return self._region.farthest(self._directions[found])

    def cut(self, load: Floats) -> Floats | None:
        """A constraint of the region that `load` violates, or None if it is inside."""
        if load.sum() <= 1:
            return None
        face = self.face(load)
        return None if face.outer <= 1 + 3 * SLACK else face.cut

    def face(self, load: Floats, precision: float | None = None) -> Face:
        """The simplex method, with the region's vertices as columns that are found as needed.

        It stops as soon as the load is known to be inside, unless a `precision` is asked for.
        """
        size = len(load)
        basis, inverse, shares = list(range(size)), np.eye(size), load.copy()
        cut = np.eye(size)[load.argmax()]
        for _ in range(_MOST_PIVOTS):
            outer, inner = shares.sum(), cut @ load
            if outer <= 1 + 3 * SLACK:
                if precision is None or outer - inner <= precision * outer:
                    break
            elif inner > 1 + 2 * SLACK and outer - inner <= (outer - 1) / 20:
                break
            normal = inverse.sum(axis=0)
            heights = self._vertices @ normal
            entering = int(heights.argmax())
            if heights[entering] <= 1 + SLACK / 10:
                outward = np.maximum(normal, 0)
                vertex = self._region.farthest(normal).sum(axis=0)
                height = vertex @ normal
                if outward @ load > inner * height:
                    cut = outward / height
                if height <= 1 + SLACK / 10:
                    break
                entering = len(self._vertices)
                self._vertices = np.vstack([self._vertices, vertex])
                self._directions += (normal,)
            column = self._vertices[entering]
            step = inverse @ column
            ratios = np.divide(shares, step, out=np.full(size, np.inf), where=step > 1e-11)
            leaving = int(ratios.argmin())
            basis[leaving] = entering
            pivot = inverse[leaving] / step[leaving]
            inverse -= step[:, None] * pivot
            inverse[leaving] = pivot
            shares = np.maximum(0, shares - ratios[leaving] * step)
            shares[leaving] = ratios[leaving]
        return Face(float(shares.sum()), basis, shares, cut)


def as_arrays(nodes: Sequence[Node], types: int) -> tuple[Floats, Floats]:
    """Capacity by node and resource, and collateral by node, resource and type."""
    shape = len(nodes), len(nodes[0].capacity) if nodes else 0
    capacity = np.fromiter(chain.from_iterable(node.capacity for node in nodes), float)
    rows = chain.from_iterable(node.collateral for node in nodes)
    collateral = np.fromiter(chain.from_iterable(rows), float)
    return capacity.reshape(shape), collateral.reshape(*shape, types)


def _measure(
    nodes: Sequence[Node], types: Sequence[str], columns: list[int], ceiling: Floats
) -> tuple[NDArray[np.object_], Floats, Floats]:
    """Each node's name, the most it can carry of each type alone, and its corners in those units.

    This is all that a region reads of its nodes, so each is fetched from memory only once.
    """
    capacity, collateral = as_arrays(nodes, len(types))
    collateral = collateral[:, :, columns]
    with np.errstate(divide="ignore", invalid="ignore"):
        strain = np.where(collateral > 0, collateral / capacity[:, :, None], 0)
        alone = 1 / strain.max(axis=1, initial=0)
    for d, node in enumerate(nodes):
        if node.barred:
            alone[d, [types[t] in node.barred for t in columns]] = 0
    costless = np.isinf(alone)
    alone = np.where(costless, ceiling[columns], alone)
    strain = np.where(alone[:, None, :] > 0, strain, 0) * alone[:, None, :]
    names = np.array([node.name for node in nodes], object)
    return names, alone, np.maximum(_corners(strain), costless[:, None])


def _farthest(corners: Floats, direction: Floats) -> Floats:
    nodes, count, types = corners.shape
    flat = corners.reshape(nodes * count, types)
    best = (flat @ direction).reshape(nodes, count).argmax(axis=1)
    return np.asarray(flat.take(best + np.arange(0, nodes * count, count), axis=0))


def _corners(strain: Floats) -> Floats:
    """Points of each node's polytope {x >= 0, strain @ x <= 1}, with every corner among them."""
    nodes, resources, types = strain.shape
    points = [np.zeros((nodes, 1, types)), np.broadcast_to(np.eye(types), (nodes, types, types))]
    for size in range(2, min(resources, types) + 1):
        for columns in combinations(range(types), size):
            rows = np.array(list(combinations(range(resources), size)))
            systems = strain[:, rows[:, :, None], np.array(columns)]
            systems[np.abs(np.linalg.det(systems)) < 1e-200] = np.eye(size)
            point = np.zeros((nodes, len(rows), types))
            point[:, :, columns] = np.linalg.solve(systems, np.ones(size))
            points.append(point)
    candidates = np.concatenate(points, axis=1)
    corners = np.clip(candidates, 0, 1)
    worst = (corners @ strain.transpose(0, 2, 1)).max(axis=2, initial=1)
    # A candidate that is far outside on every node is no corner, and would only take memory.
    near = (worst < 1 + _FAR) & (np.abs(candidates - corners) < _FAR).all(axis=2)
    kept = np.flatnonzero(near.any(axis=0)) if nodes else [0]
    # Scale the rest back inside. That is safer than a test with a fine tolerance.
    return np.asarray(corners.take(kept, axis=1) / worst[:, kept, None])
