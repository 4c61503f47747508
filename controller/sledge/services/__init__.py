"""The services, which are the kinds of slice, and all that the author of a new one imports.

Each is a package here with the same files, and is listed in registry.py:

    settings.py      its keys in the testbed file
    validation.py    the `ServiceFormat` that names those keys and checks them together
    units.py         the processes, containers and files that serve a slice
    health.py        how to tell that they work
    requirements.py  what a host must have
    metrics.py       its Prometheus samples
    fakes.py         how its programs behave on the mock
    service.py       the `Service` that ties them together
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sledge.services.exports import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """The names come from exports.py on first use, so that reading a file need not import them."""
    if name == "__all__" or not name.startswith("_"):
        exports = import_module(f"{__name__}.exports")
        if name == "__all__" or name in exports.__all__:
            return getattr(exports, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
