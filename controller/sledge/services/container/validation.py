"""The container service's format. Each of its keys can be checked alone."""

from sledge.services.container.settings import SERVICE, ContainerSection, ContainerSlice
from sledge.services.format import ServiceFormat
from sledge.testbed import quantities


class QuotaFormat(ServiceFormat):
    """The format of a service whose demands are CPU quotas."""

    measure = quantities.CORES
    step = 0.01  # the kernel's smallest quota is 1 ms, in a period of 100 ms


class ContainerFormat(QuotaFormat):
    """The keys of `container` in a testbed file."""

    name = SERVICE
    slice_kind = ContainerSlice
    section = ContainerSection
