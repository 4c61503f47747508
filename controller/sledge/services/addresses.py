"""Choose the ports and addresses at which slices answer on their nodes."""

import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from ipaddress import ip_address
from typing import Annotated, TypeVar

from pydantic import AfterValidator

from sledge.testbed.fields import matching

Listener = TypeVar("Listener", bound=tuple[str, ...])

HOST = r"[A-Za-z0-9][A-Za-z0-9_.-]*|\[[0-9A-Fa-f:.]+\]"
_SLOTS = 10_000


def _ip_address(text: str) -> str:
    with suppress(ValueError):
        if "%" not in text:  # Python takes any text as an IPv6 zone
            return str(ip_address(text))
    raise ValueError("should be an IP address, such as 127.0.0.1 or 0.0.0.0")


IpAddress = Annotated[str, AfterValidator(_ip_address)]
HostName = Annotated[str, matching(HOST, "a host name or an IP address")]


def slots(
    testbed: str,
    wanted: Iterable[Listener],
    held: Mapping[Listener, int],
    is_busy: Callable[[Listener, int], bool] = lambda *_: False,
) -> dict[Listener, int]:
    """Give each listener a port offset that is unique in the testbed, as nodes may share a machine.

    A running listener keeps its offset. A new one takes the first free offset, counting from a hash
    of its names, so that it gets the same port after `destroy` and rarely another testbed's port.
    """
    given, taken = {}, set(held.values())
    for each in sorted(wanted):
        if each in held:
            given[each] = held[each]
            continue
        hashed = zlib.crc32(" ".join([testbed, *each]).encode()) % _SLOTS
        offsets = ((hashed + step) % _SLOTS for step in range(_SLOTS))
        given[each] = next((n for n in offsets if not (n in taken or is_busy(each, n))), hashed)
        taken.add(given[each])
    return given


def listening_at(login: str, listen: str | None, host: str | None) -> tuple[str, str]:
    """The address to listen on and the host that clients use, with defaults for those not given.

    By default a slice listens on every address, or only on loopback if we logged in over loopback.
    """
    listen = listen or (login if is_loopback(login) else "::" if ":" in login else "0.0.0.0")
    return listen, host or bracketed(login if ip_address(listen).is_unspecified else listen)


def is_loopback(address: str) -> bool:
    with suppress(ValueError):
        return ip_address(address).is_loopback
    return False


def bracketed(address: str) -> str:
    return f"[{address}]" if ":" in address else address
