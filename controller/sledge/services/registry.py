"""The list of services, as whole services and as their formats alone."""

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING

from sledge.services.cache.validation import CacheFormat
from sledge.services.container.validation import ContainerFormat
from sledge.services.format import ServiceFormat
from sledge.services.lte.validation import LteFormat
from sledge.services.transcode.validation import TranscodeFormat
from sledge.services.wifi.validation import WifiFormat

if TYPE_CHECKING:
    from sledge.services.service import Service

FORMATS = CacheFormat(), ContainerFormat(), LteFormat(), TranscodeFormat(), WifiFormat()


@cache
def services() -> Mapping[str, "Service"]:
    """This is `SERVICES`. It imports the hosts and the solver, unlike the formats."""
    from sledge.services.cache.service import Cache
    from sledge.services.container.service import AnyContainer
    from sledge.services.lte.service import Lte
    from sledge.services.transcode.service import Transcode
    from sledge.services.wifi.service import Wifi

    return {each.name: each for each in (Cache(), AnyContainer(), Lte(), Transcode(), Wifi())}


def formats() -> Mapping[str, ServiceFormat]:
    """Each service's format. Once `SERVICES` is in use it decides, as a program may add to it."""
    return services() if services.cache_info().currsize else {each.name: each for each in FORMATS}
