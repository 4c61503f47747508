"""Read and write the contents of a problem file. Each mistake is reported with its keys."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from itertools import islice
from typing import Any, NamedTuple, NoReturn, TypeVar

from sledge.errors import InputError, KeyPath, Mistake, suggest
from sledge.esp.curve import Curve
from sledge.esp.elements import Device, Grant, Mode, Node, Request
from sledge.esp.ties import tie_mistakes

T = TypeVar("T")

_REQUEST_KEYS = [field.name for field in fields(Request)]
_MOST_MISTAKES = 20
_SMALLEST, _LARGEST = 1e-30, 1e30  # so that no product or ratio leaves the range of a float


@dataclass(slots=True)
class _Cursor:
    """A value in the parsed file, with the keys that lead to it, for error messages."""

    data: Any
    path: KeyPath = ()

    def fail(self, cause: str) -> NoReturn:
        raise InputError(Mistake(self.path, cause))

    def expected(self, what: str) -> NoReturn:
        shapes: dict[type, str] = {dict: "a mapping", list: "a list", type(None): "nothing"}
        self.fail(f"expected {what}, found {shapes.get(type(self.data)) or repr(self.data)[:40]}")

    def get(self, key: str, default: object = None) -> "_Cursor":
        value = self.data.get(key)
        return _Cursor(default if value is None else value, (*self.path, key))

    def record(self, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        if not isinstance(self.data, Mapping):
            self.expected(f"a mapping with {', '.join(required)}")
        for key in self.data:
            if key not in required and key not in optional:
                hint = suggest(str(key), {*required, *optional})
                self.get(str(key)).fail(f"unknown key.{hint}")
        for key in required:
            if key not in self.data:
                self.fail(f'"{key}" is missing')

    def items(self) -> list["_Cursor"]:
        if not isinstance(self.data, list | tuple):
            self.expected("a list")
        return [_Cursor(item, (*self.path, i)) for i, item in enumerate(self.data)]

    def each(self, read: Callable[["_Cursor"], T], key: Callable[[T], str] = str) -> tuple[T, ...]:
        """Read a list whose items have distinct `key`s, and report all the bad ones at once."""
        found: dict[str, T] = {}
        mistakes: list[Mistake] = []
        for item in self.items():
            try:
                value = read(item)
                if key(value) in found:
                    named = isinstance(item.data, Mapping) and "name" in item.data
                    (item.get("name") if named else item).fail(f'"{key(value)}" is repeated')
                found[key(value)] = value
            except InputError as error:
                mistakes += error.mistakes
                if len(mistakes) >= _MOST_MISTAKES:
                    break
        if mistakes:
            raise InputError(*mistakes)
        return tuple(found.values())

    def table(
        self, read: Callable[["_Cursor"], T], noun: str, known: Collection[str] | None = None
    ) -> dict[str, T]:
        if not isinstance(self.data, Mapping):
            self.expected(f"a mapping by {noun}")
        table = {}
        for key, value in self.data.items():
            at = _Cursor(key, (*self.path, str(key)))
            table[at.name() if known is None else at.choice(noun, known)] = read(
                _Cursor(value, at.path)
            )
        return table

    def name(self) -> str:
        if isinstance(self.data, bool) or not isinstance(self.data, int | str) or self.data == "":
            self.expected("a name")
        return str(self.data)

    def optional_name(self) -> str | None:
        return None if self.data is None else self.name()

    def choice(self, noun: str, known: Collection[str]) -> str:
        if (name := self.name()) not in known:
            self.fail(f'there is no {noun} "{name}".{suggest(name, known)}')
        return name

    def amount(self) -> float:
        number = self.data
        if isinstance(number, str):  # YAML 1.1 reads 1e6 as text
            try:
                number = float(number)
            except ValueError:
                self.expected("a number")
        if isinstance(number, bool) or not isinstance(number, int | float):
            self.expected("a number")
        if not 0 <= number < math.inf:
            self.expected("a finite number that is not negative")
        if number and not _SMALLEST <= number <= _LARGEST:
            self.expected(f"0 or a number from {_SMALLEST:g} to {_LARGEST:g}")
        return number

    def positive(self) -> float:
        return self.amount() or self.expected("a number above zero")

    def count(self) -> int:
        number = self.amount()
        return int(number) if number == int(number) else self.expected("a whole number")

    def integer(self) -> int:
        return self.data if type(self.data) is int else self.expected("a whole number")

    def size(self) -> int:
        return self.count() or self.expected("a number above zero")

    def flag(self) -> bool:
        return self.data if isinstance(self.data, bool) else self.expected("true or false")

    def one_for_each(self, names: Sequence[str], noun: str) -> list["_Cursor"]:
        if len(items := self.items()) != len(names):
            self.fail(
                f"expected {len(names)} {noun}, one for each of {', '.join(names)}, "
                f"and found {len(items)}"
            )
        return items

    def amounts(self, names: Sequence[str]) -> tuple[float, ...]:
        row = self.data
        # A fast path: most of a large file is such rows, and a cursor for each number is slow.
        if type(row) is list and len(row) == len(names) and all(map(_ordinary, row)):
            return tuple(row)
        return tuple(item.amount() for item in self.one_for_each(names, "numbers"))


def _ordinary(number: Any) -> bool:
    return type(number) in (int, float) and (_SMALLEST <= number <= _LARGEST or number == 0)


class _Names(NamedTuple):
    """What a request may refer to."""

    resources: Collection[str]
    types: Collection[str]
    nodes: Collection[str]
    clusters: Collection[str]
    pools: Collection[str]


def read(data: object) -> tuple[Any, ...]:
    """Check a parsed problem file, and return the fields of its `Problem` in order."""
    at = _Cursor(data)
    at.record(
        ["resources", "nodes", "requests"], ["version", "types", "clusters", "steps", "pools"]
    )
    if at.get("version", 1).amount() != 1:
        at.get("version").expected("version 1")
    resources = at.get("resources").each(_Cursor.name) or at.get("resources").fail(
        "name at least one"
    )
    types = at.get("types", resources).each(_Cursor.name) or at.get("types").fail(
        "name at least one"
    )
    steps = at.get("steps", {}).table(_Cursor.positive, "type", types)
    pools = at.get("pools", {}).table(_Cursor.count, "pool")
    nodes = at.get("nodes", []).each(lambda node: _node(node, resources, types), _name)
    clusters = {*at.get("clusters", []).each(_Cursor.name), *(node.cluster for node in nodes)}
    known = _Names(resources, types, {node.name for node in nodes}, clusters, pools)
    requests = at.get("requests", []).each(lambda request: _request(request, known), _name)
    if mistakes := list(islice(tie_mistakes(requests), _MOST_MISTAKES)):
        raise InputError(*mistakes)
    return resources, types, nodes, requests, steps, pools


def _name(named: Node | Device | Request) -> str:
    return named.name


def _node(at: _Cursor, resources: Sequence[str], types: Sequence[str]) -> Node:
    at.record(["name", "cluster", "capacity", "collateral"], ["devices", "barred", "curves"])
    rows = at.get("collateral").one_for_each(resources, "rows")
    return Node(
        at.get("name").name(),
        at.get("cluster").name(),
        at.get("capacity").amounts(resources),
        tuple(row.amounts(types) for row in rows),
        at.get("devices", []).each(lambda device: _device(device, resources, types), _name),
        frozenset(at.get("barred", []).each(lambda type: type.choice("type", types))),
        at.get("curves", []).each(
            lambda curve: _curve(curve, resources, types), lambda c: f"{c.resource} for {c.type}"
        ),
    )


def _curve(at: _Cursor, resources: Sequence[str], types: Sequence[str]) -> Curve:
    at.record(["type", "resource", "points"])
    points: list[tuple[float, float]] = [(0, 0)]
    for i, point in enumerate(at.get("points").items()):
        total, load = point.amounts(("the total", "its load"))
        if i == total == load == 0:  # every curve starts there
            continue
        if total <= points[-1][0]:
            point.fail(f"its total must be above {points[-1][0]:g}, since totals rise from 0")
        if load < points[-1][1]:
            point.fail(f"its load is below {points[-1][1]:g}, but a larger total cannot take less")
        points.append((total, load))
    return Curve(
        at.get("type").choice("type", types),
        at.get("resource").choice("resource", resources),
        tuple(points[1:]) or at.get("points").fail("give at least one, such as [24, 0.5]"),
    )


def _device(at: _Cursor, resources: Sequence[str], types: Sequence[str]) -> Device:
    def mode(at: _Cursor) -> Mode:
        at.record(["type", "grains"], ["idle", "seats"])
        return Mode(
            at.get("type").choice("type", types),
            tuple(grain.size() for grain in at.get("grains").items()),
            at.get("idle", {}).table(_Cursor.amount, "resource", resources),
            at.get("seats", 1).size(),
        )

    at.record(["name", "modes"])
    return Device(at.get("name").name(), at.get("modes").each(mode, lambda mode: mode.type))


def _request(at: _Cursor, known: _Names) -> Request:
    def reserved(at: _Cursor) -> dict[str, float]:
        return at.table(_Cursor.amount, "resource", known.resources)

    at.record(["name", "type", "demand"], _REQUEST_KEYS)
    return Request(
        at.get("name").name(),
        at.get("type").choice("type", known.types),
        at.get("value").amount() if "value" in at.data else 1,
        at.get("demand").table(_Cursor.amount, "cluster", known.clusters),
        at.get("claims", {}).table(_Cursor.count, "pool", known.pools),
        tuple(map(_grant, at.get("running", []).items())),
        at.get("pinned", False).flag(),
        frozenset(at.get("excluded_nodes", []).each(_Cursor.name)),
        at.get("priority", 0).integer(),
        at.get("whole", False).flag(),
        at.get("reserves", {}).table(reserved, "node", known.nodes),
        at.get("fixed", False).flag(),
        at.get("steady", False).flag(),
        at.get("group").optional_name(),
        at.get("beside").optional_name(),
    )


def _grant(at: _Cursor) -> Grant:
    at.record(["node", "amount"], ["device", "grains"])
    return Grant(
        at.get("node").name(),
        at.get("amount").amount(),
        at.get("device").optional_name(),
        tuple(grain.size() for grain in at.get("grains", []).items()),
    )


def as_json(value: Any) -> Any:
    """`value` as JSON would hold it, without the fields that have their default."""
    if isinstance(value, tuple):
        return [as_json(item) for item in value]
    if isinstance(value, frozenset):
        return sorted(value)
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if is_dataclass(value):
        defaults = {
            f.name: f.default_factory() if callable(f.default_factory) else f.default
            for f in fields(value)
        }
        held = {key: getattr(value, key) for key in defaults}
        return {key: as_json(item) for key, item in held.items() if item != defaults[key]}
    return value
