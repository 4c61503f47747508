"""The kinds of slice. A new one is a module here and a line in the registry."""

from collections.abc import Mapping

from sledge.services.cache import Cache
from sledge.services.lte import Lte
from sledge.services.service import Metric, Offer, Sample, Service, Situation
from sledge.services.transcode import Transcode
from sledge.services.wifi import Wifi

SERVICES: Mapping[str, Service] = {
    service.name: service
    for service in [
        Cache(),
        Lte(),
        Transcode(),
        Wifi(),
    ]
}

__all__ = ["SERVICES", "Metric", "Offer", "Sample", "Service", "Situation"]
