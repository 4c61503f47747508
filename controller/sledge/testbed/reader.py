"""Validates a file's plain data into a Testbed, and collects every mistake on the way."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from sledge.errors import InputError, KeyPath, Mistake, suggest
from sledge.testbed.fields import Model, Name, Scope
from sledge.testbed.mistakes import CAUSES, UNKNOWN, mistakes_in
from sledge.testbed.model import Node, Section, Slice, Testbed, TopLevel
from sledge.testbed.subscriber_files import SubscriberList
from sledge.testbed.subscribers import Subscriber
from sledge.testbed.tenants import Tenant, tenant_model

AnyModel = TypeVar("AnyModel", bound=Model)

_NAME: TypeAdapter[str] = TypeAdapter(Name)
_LOGIN_KEYS = ("host", "ssh", "python", "workdir")
_BARE_NODE = {"cluster": "none", "cores": 1, "reserved_cores": 0, "overbook": True}


@dataclass
class Reader:
    """Validates parts of one file. A faulty part yields None, and adds to `mistakes`."""

    scope: Scope
    kinds: Mapping[str, type[Slice]]
    """The kind of slice for each service."""
    mistakes: list[Mistake] = field(default_factory=list)
    doubts: list[Mistake] = field(default_factory=list)
    """Warnings about the valid parts. See `Model.doubts`."""

    def read(self, model: type[AnyModel], data: Any, path: KeyPath) -> AnyModel | None:
        try:
            read = model.model_validate({} if data is None else data, context=self.scope)
        except ValidationError as error:
            self.mistakes += mistakes_in(error, path, self.scope)
        except InputError as error:  # from another file, which this part names
            self.mistakes += error.mistakes
        else:
            doubts = model.doubts(data) if isinstance(data, dict) else ()
            self.doubts += (replace(each, path=(*path, *each.path)) for each in doubts)
            return read
        return None

    def slices(self, data: Any, path: KeyPath) -> dict[str, Slice]:
        read = {name: self.slice(body, (*path, name)) for name, body in self._named(data, path)}
        return {name: each for name, each in read.items() if each}

    def slice(self, data: Any, path: KeyPath) -> Slice | None:
        if not isinstance(data, dict):
            self.mistakes.append(Mistake(path, CAUSES["dict_type"]))
            return None
        service = str(data.get("service") or "").strip().lower()
        if service in self.kinds:
            return self.read(self.kinds[service], data, path)
        problem = f'there is no service "{service}".' if service else "is missing."
        self.mistakes.append(Mistake((*path, "service"), problem + suggest(service, self.kinds)))
        return None

    def testbed(self, file: Path, data: Any, sections: Sequence[type[Section]]) -> Testbed | None:
        """The testbed with its valid slices, or None if a node or a section has a mistake."""
        if not isinstance(data, dict):
            cause = "is not a testbed file, which has the keys version, name and nodes"
            self.mistakes.append(Mistake((), cause))
            return None
        keys = {section.key for section in sections}
        top_level = self._read_own_keys(TopLevel, data, (), keys)
        if top_level:
            self.scope.gips_per_core = top_level.gips_per_core
        shared = {kind: self.read(kind, data.get(kind.key), (kind.key,)) for kind in sections}
        settings: dict[tuple[str, str | None], Section] = {
            (kind.key, None): section for kind, section in shared.items() if section
        }
        nodes = {}
        for name, body in self._named(data.get("nodes"), ("nodes",)):
            if node := self._read_own_keys(Node, body, ("nodes", name), keys):
                nodes[name] = node
            for kind in sections:
                if shared[kind] and isinstance(body, dict) and body.get(kind.key) is not None:
                    path = ("nodes", name, kind.key)
                    if own := self._override(kind, data.get(kind.key), body[kind.key], path):
                        settings[kind.key, name] = own
        self.mistakes += _radio_mistakes(nodes)
        sound = not self.mistakes
        slices = self.slices(data.get("slices"), ("slices",))
        if not (top_level and sound):
            return None
        tenants = self._tenants(top_level.tenants) if top_level.tenants else {}
        scope = replace(self.scope, suggestions={})
        return Testbed(
            file,
            top_level.name,
            top_level.ssh,
            nodes,
            slices,
            settings,
            scope,
            tenants,
            top_level.end,
            spectrum=top_level.spectrum,
            keep_results=top_level.keep_results,
            subscribers=self._subscribers(top_level, settings, nodes),
        )

    def logins(self, file: Path, data: Any, sections: Sequence[type[Section]]) -> Testbed | None:
        """Read only what `destroy` needs, ignoring mistakes in the rest of the file.

        It has the file's name and ssh settings, and a node without radios for each machine. Only
        the keys that say how to log in to a machine, and where its units are, must be valid.
        """
        if not isinstance(data, dict):
            return self.testbed(file, data, sections)
        nodes = {}
        for path, body in self._machines(data, sections):
            if node := self.read(Node, _only(body, _LOGIN_KEYS) | _BARE_NODE, path):
                nodes[str(path[-1])] = node
        essentials = _only(data, ("name", "ssh")) | {"version": 1, "nodes": {}}
        testbed = self.testbed(file, essentials, sections)
        return testbed and replace(testbed, nodes=nodes)

    def _machines(
        self, data: Mapping[str, Any], sections: Sequence[type[Section]]
    ) -> Iterator[tuple[KeyPath, Any]]:
        lists: dict[KeyPath, Any] = {("nodes",): data.get("nodes")}
        for kind in sections:
            if kind.machines_key and isinstance(section := data.get(kind.key), dict):
                lists[kind.key, kind.machines_key] = section.get(kind.machines_key)
        for path, listed in lists.items():
            yield from (((*path, name), body) for name, body in self._named(listed, path))

    def _subscribers(
        self,
        top_level: TopLevel,
        settings: Mapping[tuple[str, str | None], Section],
        nodes: Mapping[str, Node],
    ) -> dict[str, Subscriber]:
        """Join the SIMs at the top of the file with those that a section lists, and check them."""
        lists: dict[KeyPath, SubscriberList] = {(): top_level}
        for (key, node), section in settings.items():
            if node is None and isinstance(section, SubscriberList):
                lists[key,] = section
        clusters = {node.cluster for node in nodes.values()}
        joined: dict[str, Subscriber] = {}
        owners: dict[str, str] = {}
        for place, listed in lists.items():
            for name, sim in listed.subscribers.items():
                path = (*place, "subscribers", name)
                if joined.setdefault(name, sim) is not sim:
                    self.mistakes.append(Mistake(path, "is also in the top-level subscribers"))
                elif (owner := owners.setdefault(sim.imsi, name)) != name:
                    self.mistakes.append(Mistake((*path, "imsi"), f"is also the IMSI of {owner}"))
                if sim.cluster and sim.cluster not in clusters:
                    cause = f'there is no cluster "{sim.cluster}".{suggest(sim.cluster, clusters)}'
                    self.mistakes.append(Mistake((*path, "cluster"), cause))
        return joined

    def _tenants(self, data: Mapping[str, Any]) -> dict[str, Tenant]:
        model = tenant_model(self.kinds)
        read = {name: self.read(model, body, ("tenants", name)) for name, body in data.items()}
        return {name: each for name, each in read.items() if each}

    def _read_own_keys(
        self, model: type[AnyModel], data: Any, path: KeyPath, sections: set[str]
    ) -> AnyModel | None:
        """Read a mapping, skipping the services' sections and the x- keys that hold anchors."""
        if isinstance(data, dict):
            data = {k: v for k, v in data.items() if k not in sections and not k.startswith("x-")}
            # Unknown keys are reported here, so that the hint can also name a section.
            known = {*model.model_fields, *sections}
            for key in [key for key in data if key not in known]:
                self.mistakes.append(Mistake((*path, key), UNKNOWN + suggest(key, known)))
                del data[key]
        return self.read(model, data, path)

    def _override(
        self, kind: type[Section], shared: Any, own: Any, path: KeyPath
    ) -> Section | None:
        if not isinstance(own, dict):
            return self.read(kind, own, path)
        for key in sorted(kind.testbed_wide & own.keys()):
            cause = f"belongs to the whole testbed. Move it to the top-level {kind.key} section"
            self.mistakes.append(Mistake((*path, key), cause))
        own = {key: value for key, value in own.items() if key not in kind.testbed_wide}
        # The shared keys have had their warnings, so this reader's are dropped.
        return replace(self, doubts=[]).read(kind, {**(shared or {}), **own}, path)

    def _named(self, data: Any, path: KeyPath) -> Iterator[tuple[str, Any]]:
        if data is not None and not isinstance(data, dict):
            self.mistakes.append(Mistake(path, CAUSES["dict_type"]))
            return
        for name, body in (data or {}).items():
            try:
                _NAME.validate_python(name)
            except ValidationError as error:
                self.mistakes += mistakes_in(error, (*path, name), self.scope)
            yield name, body


def _only(data: Any, keys: Sequence[str]) -> dict[str, Any]:
    return {key: data[key] for key in keys if key in data} if isinstance(data, dict) else {}


def _radio_mistakes(nodes: Mapping[str, Node]) -> Iterator[Mistake]:
    # Radios on different hosts often share a factory address, each on its own cable.
    owners: dict[tuple[str, str], str] = {}
    for name, node in nodes.items():
        for index, radio in enumerate(node.radios):
            path = ("nodes", name, "radios", index)
            place = (f"node {name}" if radio.virtual else node.host, radio.address)
            if place in owners:
                cause = f"{radio.address} is already a radio of {owners[place]}"
                yield Mistake((*path, "address"), cause)
            owners[place] = name
            if radio.virtual and not radio.roles:
                yield Mistake(path, "is virtual, so it needs `roles`: the services that it is for")
