"""The list of services: the built-in ones, and plug-ins from other installed packages.

A plug-in is a subclass of `Service` that its package names in the entry-point group
`sledge.services`.
"""

import re
from collections import UserDict
from collections.abc import Mapping
from functools import cached_property
from importlib.metadata import EntryPoint, entry_points

from sledge.errors import InputError, Mistake
from sledge.services.cache.service import Cache
from sledge.services.container.service import AnyContainer
from sledge.services.lte.service import Lte
from sledge.services.nr.service import Nr
from sledge.services.service import Service
from sledge.services.transcode.service import Transcode
from sledge.services.wifi.service import Wifi
from sledge.testbed import Measure, Node, Section, Slice
from sledge.testbed.model import TopLevel

GROUP = "sledge.services"


class Registry(UserDict[str, Service]):
    """The services by name. A program may add its own.

    Plug-ins are loaded on first use, and not on import, because they import this package.
    """

    def __init__(self, built_in: Mapping[str, Service]) -> None:
        self._built_in = built_in
        self._packages: dict[str, str] = {}
        """The package of each plug-in that was loaded."""
        self._faults: list[Mistake] = []

    @cached_property
    def data(self) -> dict[str, Service]:  # type: ignore[override]
        self.data = dict(self._built_in)  # set first, since a plug-in may read it as it is imported
        try:
            found = entry_points(group=GROUP)
        except Exception as error:  # any package's damaged entry_points.txt
            cause = f"their entry points are damaged: {error!r}"
            self._faults.append(Mistake((), cause, "installed packages"))
        else:
            for entry in sorted(found, key=lambda entry: (entry.name, entry.value)):
                self._add_plugin(entry)
        return self.data

    def check(self) -> None:
        """Raise an InputError if a plug-in could not be loaded.

        Going on without it would stop its running slices, as if nobody asked for them any more.
        """
        len(self)  # loads the plug-ins
        if self._faults:
            raise InputError(*self._faults)

    def drop_plugins(self) -> None:
        """Remove the plug-ins, so that no more of their code runs in this process."""
        for name in self._packages:
            self.pop(name, None)

    def _add_plugin(self, entry: EntryPoint) -> None:
        package = entry.dist.name if entry.dist else entry.value
        try:
            if entry.name in self:
                owner = self._packages.get(entry.name, "sledge-ctl")
                raise InputError(f"{owner} already has a service of that name")
            self[entry.name] = _load(entry)
            self._packages[entry.name] = package
        except (Exception, SystemExit) as error:
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            text = (
                f'its service "{entry.name}" cannot be used: {cause}. '
                f"Repair the package, or run `pip uninstall {package}`"
            )
            self._faults.append(Mistake((), text, f"package {package}"))


def _load(entry: EntryPoint) -> Service:
    """Import a plug-in, and check all that reading a testbed file relies on."""
    name = entry.name
    if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise InputError("a service's name has only lower-case letters, digits and underscores")
    if name in TopLevel.model_fields or name in Node.model_fields:
        raise InputError("that name is already a key of the testbed file")
    kind = entry.load()
    if not _is_subclass(kind, Service):
        raise InputError(f"{entry.value} is not a subclass of sledge.services.Service")
    service: Service = kind()
    if service.name != name:
        raise InputError(f'its `name` is "{service.name}", and must be that of its entry point')
    if not isinstance(service.measure, Measure):
        raise InputError("its `measure` is not a Measure, such as quantities.CORES")
    if not _is_subclass(service.slice_kind, Slice):
        raise InputError("its `slice_kind` is not a subclass of Slice")
    if section := service.section:
        if not (_is_subclass(section, Section) and section.key == name):
            raise InputError(f'its `section` is not a subclass of Section with the key "{name}"')
        if required := [key for key, each in section.model_fields.items() if each.is_required()]:
            raise InputError(f"its section's key {required[0]} has no default")
        section.model_validate({})
    return service


def _is_subclass(value: object, base: type) -> bool:
    return isinstance(value, type) and issubclass(value, base)


_BUILT_IN = Cache(), AnyContainer(), Lte(), Nr(), Transcode(), Wifi()
SERVICES = Registry({service.name: service for service in _BUILT_IN})
