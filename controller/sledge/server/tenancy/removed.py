"""The limits of a tenant that was removed from the file, which must gain nothing by its removal."""

from collections.abc import Mapping
from typing import Any

from sledge.testbed import Tenant


def tightened(unlisted: Tenant, former: Mapping[str, Any]) -> Tenant:
    """The limits of unlisted tenants, each lowered to the `former` one where that was stricter."""
    former = {**dict(Tenant()), **former}  # a limit that is newer than the record had its default
    limits = {key: _stricter(value, former.get(key)) for key, value in unlisted}
    if unlisted.budget and former["budget"]:  # the same hours in a longer period are fewer
        limits["budget"]["period"] = max(unlisted.budget["period"], former["budget"]["period"])
    return unlisted.model_copy(update=limits)


def _stricter(limit: Any, former: Any) -> Any:
    """None is no limit, a mapping has a limit for each key, and a tuple lists what is allowed."""
    if former is None:
        return limit
    if limit is None:
        return tuple(former) if isinstance(former, list) else former
    if isinstance(limit, Mapping):
        return {key: _stricter(limit.get(key), former.get(key)) for key in {*limit, *former}}
    if isinstance(limit, tuple):
        return tuple(name for name in limit if name in former)
    return min(limit, former)
