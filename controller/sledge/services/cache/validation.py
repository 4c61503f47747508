"""The cache service's format. Each of its keys can be checked alone."""

from sledge.services.cache.settings import SERVICE, CacheSection, CacheSlice
from sledge.services.format import ServiceFormat
from sledge.testbed import quantities


class CacheFormat(ServiceFormat):
    """The keys of `cache` in a testbed file."""

    name = SERVICE
    measure = quantities.MEGABYTES
    step = 1
    slice_kind = CacheSlice
    section = CacheSection
