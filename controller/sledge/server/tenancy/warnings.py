"""Warn of what a tenant can do only because the testbed file leaves a limit out."""

from collections.abc import Iterator

from sledge.loading.tenant_keys import may_bring_programs
from sledge.services import SERVICES
from sledge.testbed import Tenant, Testbed

_NAMED = 3


def tenant_warnings(testbed: Testbed, tenant: str) -> Iterator[str]:
    """`tenant` is a name, or "*" for all that are not listed."""
    key = tenant if tenant in testbed.tenants else "*"
    limits = testbed.tenants.get(key) or Tenant()
    who = "a tenant that is not listed" if tenant == "*" else tenant
    where = 'tenants."*"' if key == "*" else f"tenants.{key}"
    if not limits.max_slices:
        return
    radios = [radio for node in testbed.nodes.values() for radio in node.radios]
    if limits.services is None and any(
        each.step is None and limits.max_demand.get(name) != 0 and radio.serves(name)
        for name, each in SERVICES.items()
        for radio in radios
    ):
        yield f"{who} can start a radio. List what it may ask for in {where}.services"
    unlimited = [key for key in ("max_memory", "max_storage") if getattr(limits, key) is None]
    if unlimited and may_bring_programs(limits):
        settings = " and ".join(f"{where}.{key}" for key in unlimited)
        yield f"{who} can choose how much its own programs take of a node. Set {settings}"
    exposed = [
        name
        for name, each in testbed.slices.items()
        if each.preemptible and not each.start and each.priority <= limits.priority
    ]
    if exposed and "priority" not in limits.model_fields_set:
        names = ", ".join(exposed[:_NAMED]) + (" and others" if len(exposed) > _NAMED else "")
        yield (
            f"{who} can evict the file's slices ({names}). Set {where}.priority: below theirs to "
            "prevent that, or 0 to allow it"
        )
