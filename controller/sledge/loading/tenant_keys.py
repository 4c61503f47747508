"""Read a tenant's request for a slice: which keys it may set, and to which values."""

import logging
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field
from pydantic.fields import FieldInfo

from sledge.errors import InputError, Mistake
from sledge.loading.testbed_file import read_slices
from sledge.services import SERVICES
from sledge.testbed import Slice, Tenant, Testbed
from sledge.testbed.fields import FromTenantList, OpenToTenants, OwnProgram

log = logging.getLogger(__name__)


class ForbiddenError(InputError):
    """The request is well formed, but the operator does not allow it."""


class OpenKey(BaseModel):
    """A key of one service's slices that a tenant may set."""

    model_config = ConfigDict(frozen=True)

    type: Literal["boolean", "choice", "choices", "text", "words", "variables"]
    choices: tuple[str, ...] = ()
    default: bool | str | None = None
    grant: str | None = Field(default=None, description="The list that `choices` come from.")
    required: bool = False
    patterns: tuple[str, ...] | None = Field(default=None, description="It must match one.")
    instead_of: str | None = Field(default=None, description="A request has this key or that.")
    only_with: str | None = Field(default=None, description="A key that must be set too.")


def open_keys(service: str, tenant: Tenant) -> dict[str, OpenKey]:
    fields = SERVICES[service].slice_kind.model_fields
    keys = {name: key for name, field in fields.items() if (key := _key(field, tenant))}
    for name, mark in _own_programs(service):
        if patterns := tenant.granted(mark.key):
            keys[mark.instead_of] = keys[mark.instead_of].model_copy(update={"required": False})
            keys[name] = OpenKey(
                type="text", grant=mark.key, patterns=patterns, instead_of=mark.instead_of
            )
            keys |= {each: _free_key(fields[each], name) for each in mark.opens if each in fields}
    return keys


def every_open_key(service: str) -> dict[str, OpenKey]:
    """The keys that are open to a tenant that may bring any program."""
    patterns = {mark.key: ("*",) for _, mark in _own_programs(service)}
    return open_keys(service, Tenant().model_copy(update=patterns))


def may_bring_programs(tenant: Tenant) -> bool:
    return any(tenant.granted(mark.key) for each in SERVICES for _, mark in _own_programs(each))


def brings_own_program(keys: Mapping[str, Any]) -> bool:
    """Whether a valid request runs a program of the tenant's own, not one of the operator's."""
    return any(keys.get(name) is not None for name, _ in _own_programs(service_of(keys)))


def _own_programs(service: str) -> Iterator[tuple[str, OwnProgram]]:
    fields = SERVICES[service].slice_kind.model_fields if service in SERVICES else {}
    for name, field in fields.items():
        yield from ((name, mark) for mark in field.metadata if isinstance(mark, OwnProgram))


def _free_key(field: FieldInfo, only_with: str) -> OpenKey:
    """A key that may have any value that is valid in a testbed file."""
    if field.annotation in (bool, bool | None):
        return OpenKey(type="boolean", default=field.default, only_with=only_with)
    kind = get_origin(field.annotation)
    type = "words" if kind is tuple else "variables" if kind is Mapping else "text"
    return OpenKey(type=type, only_with=only_with)


def _key(field: FieldInfo, tenant: Tenant) -> OpenKey | None:
    for mark in field.metadata:
        match mark:
            case FromTenantList():
                return OpenKey(
                    type="choices" if get_origin(field.annotation) is tuple else "choice",
                    choices=tenant.granted(mark.key),
                    grant=mark.key,
                    required=mark.required,
                )
            case OpenToTenants() if field.annotation is bool:
                return OpenKey(type="boolean", default=field.default)
            case OpenToTenants() if mark.among or get_origin(field.annotation) is Literal:
                choices = mark.among or get_args(field.annotation)
                return OpenKey(type="choice", choices=choices, default=field.default)
    return None


def read_request(
    testbed: Testbed,
    name: str,
    tenant: str,
    limits: Tenant,
    keys: Mapping[str, Any],
    start: datetime | None,
    end: datetime | None,
) -> Slice:
    """Check one request against its tenant's limits. No error names another tenant.

    `start` and `end` are what its times meant when it was sent, and replace those in `keys`.
    """
    keys = {**without_times(keys), "start": start, "end": end}
    # Check this first: the reader's error for an unknown name lists other tenants' names.
    if closed := [Mistake((name, key), why) for key, why in _closed_keys(keys, tenant, limits)]:
        raise ForbiddenError(*closed)
    own = {**keys, "tenant": tenant, "priority": limits.priority}
    for key, mark in _own_programs(service_of(keys)):
        own |= dict.fromkeys(mark.switches_on if keys.get(key) is not None else (), True)
    try:
        asked = read_slices(testbed, {name: own})[name]
    except InputError:
        raise
    except Exception as error:  # a service's bug must cost only this request
        log.warning("%s cannot be read: %r", name, error, exc_info=True)
        cause = "cannot be read, through a fault of the server. Tell the operator"
        raise InputError(Mistake((name,), cause)) from error
    if asked.value > limits.max_value:
        cause = f"is over your limit of {limits.max_value:.12g}"
        raise ForbiddenError(Mistake((name, "value"), cause))
    if not (asked.preemptible or limits.non_preemptible):
        cause = "must be true, unless the operator allows you otherwise"
        raise ForbiddenError(Mistake((name, "preemptible"), cause))
    return asked


def without_times(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in ("start", "duration", "end")}


def service_of(keys: Mapping[str, Any]) -> str:
    return str(keys.get("service")).strip().lower()


def _closed_keys(
    request: Mapping[str, Any], tenant: str, limits: Tenant
) -> Iterator[tuple[str, str]]:
    given = {key: value for key, value in request.items() if value is not None}
    if given.get("tenant", tenant) != tenant:
        yield "tenant", "comes from your token. Leave it out"
    if given.get("priority", limits.priority) != limits.priority:
        yield "priority", "is set by the operator. Leave it out"
    if (service := service_of(request)) not in SERVICES:
        return
    if limits.services is not None and service not in limits.services:
        yield "service", f"must be one of your services: {', '.join(limits.services) or 'none'}"
        return
    keys = open_keys(service, limits)
    own = SERVICES[service].slice_kind.model_fields.keys() - Slice.model_fields.keys()
    for name in sorted((own & given.keys()) - keys.keys()):
        yield name, "is for the operator alone"
    for name, key in keys.items():
        if key.instead_of and (name in given) == (key.instead_of in given):
            yield name, f"or else {key.instead_of} must be set, and only one of them"
        elif name in given and key.only_with and key.only_with not in given:
            yield name, f"can be set only for your own {key.only_with}"
        elif not (_is_allowed(service, key, given[name]) if name in given else not key.required):
            yield name, _advice(key)


def _is_allowed(service: str, key: OpenKey, value: Any) -> bool:
    if key.type == "boolean" or key.only_with:
        return True
    if key.patterns:
        [matches] = [mark.matches for _, mark in _own_programs(service) if mark.key == key.grant]
        return isinstance(value, str) and any(matches(value, each) for each in key.patterns)
    if not key.grant:
        return str(value).strip().lower() in key.choices
    return all(each in key.choices for each in (value if isinstance(value, list) else [value]))


def _advice(key: OpenKey) -> str:
    if key.patterns:
        return (
            f"must be a valid name that matches one of your {key.grant}: {', '.join(key.patterns)}"
        )
    listed = ", ".join(key.choices)
    if not key.grant:
        return f"should be one of {listed}"
    if not listed:
        return f"must name one of your {key.grant}, and the operator has given you none"
    return f"must name one of your {key.grant}: {listed}"
