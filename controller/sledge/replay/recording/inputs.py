"""Copy a run's scenario and testbed into its folder, self-contained and without secrets."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import BaseModel, SecretStr

from sledge.testbed import Testbed, read_document

SCENARIO = "scenario.yaml"
TESTBED = "testbed.yaml"

_LOGIN_IN_URL = r'(?<=://)[^/\s"]+@'
_SHORTEST_SECRET = 4
_NOTICE = """\
# Keys are zeros here, and URLs have no logins. That will do for the mock and for virtual radios.
# For real SIM cards, give `replay` the original file with --testbed.
"""
_ENV_NOTICE = "# Longer values under `env` are zeros here. Put them back to repeat the run.\n"


@dataclass(frozen=True)
class Inputs:
    """A run's scenario and testbed, and the secrets to remove from all that it records.

    The files are generated from the parsed data, since a comment or unused anchor can hold a key.
    """

    scenario: Mapping[str, Any]
    testbed: Mapping[str, Any]
    """Empty for a tenant's run."""
    secrets: frozenset[str] = field(repr=False)

    @classmethod
    def of(cls, scenario: Mapping[str, Any], testbed: Testbed) -> Self:
        read: dict[str, object] = {"ssh": testbed.ssh, "nodes": testbed.nodes}
        read |= {key: section for (key, node), section in testbed.sections.items() if not node}
        typed = dict(read_document(testbed.path).data)
        typed.pop("slices", None)
        own = {n: s for n, s in testbed.subscribers.items() if len(testbed.subscriber_path(n)) == 2}
        read["subscribers"] = own
        if typed.pop("subscribers_file", None):
            typed["subscribers"] = {n: sim.model_dump(exclude_none=True) for n, sim in own.items()}
        portable = _portable(typed, read, testbed.scope.folder)
        return cls({**scenario, "testbed": TESTBED}, portable, frozenset(_secrets(read)))

    @classmethod
    def without_testbed(cls, scenario: Mapping[str, Any]) -> Self:
        return cls(
            {key: value for key, value in scenario.items() if key != "testbed"}, {}, frozenset()
        )

    def files(self) -> dict[str, str]:
        texts = {SCENARIO: self._dump(self.scenario)}
        if self.testbed:
            texts[TESTBED] = _NOTICE + self._dump(self.testbed)
        return {
            name: _ENV_NOTICE + t if re.search(r"\benv:", t) else t for name, t in texts.items()
        }

    def scrub(self, text: str) -> str:
        if self.secrets:
            known = "|".join(map(re.escape, self.secrets))
            text = re.sub(known, lambda found: "0" * len(found[0]), text, flags=re.IGNORECASE)
        return re.sub(_LOGIN_IN_URL, "", text)

    def _dump(self, data: Mapping[str, Any]) -> str:
        return yaml.safe_dump(
            self._scrubbed(data),
            sort_keys=False,
            allow_unicode=True,
            default_flow_style=None,
            width=100,
        )

    def _scrubbed(self, data: object) -> object:
        match data:
            case SecretStr():
                return "0" * len(data)
            case str():
                return self.scrub(data)
            case Mapping():
                if variables := _secret_variables(data):
                    hidden = {name: SecretStr(value) for name, value in variables.items()}
                    data = {**data, "env": {**data["env"], **hidden}}
                return {key: self._scrubbed(value) for key, value in data.items()}
            case list() | tuple():
                return [*map(self._scrubbed, data)]
        return data


def _secret_variables(job: Mapping[str, Any]) -> dict[str, str]:
    """A container's variables whose values are long enough to be a password."""
    variables = job.get("env") if job.keys() & {"image", "preset"} else None
    pairs = variables.items() if isinstance(variables, Mapping) else ()
    return {k: v for k, v in pairs if isinstance(v, str) and len(v) >= _SHORTEST_SECRET}


def _parts(value: object) -> dict[str, Any]:
    return dict(value) if isinstance(value, BaseModel | Mapping) else {}


def _secrets(value: object) -> Iterator[str]:
    if isinstance(value, SecretStr):
        yield value.get_secret_value()
    for part in _parts(value).values():
        yield from _secrets(part)


def _portable(typed: Any, read: object, folder: Path) -> Any:
    """The YAML as typed, with absolute paths and side files' content taken from the model."""
    if isinstance(typed, str) and read == str((folder / typed).absolute()):
        return read
    if not isinstance(typed, dict):
        return typed
    parts = _parts(read)
    portable = {
        key: _portable(value, parts.get(key), folder)
        for key, value in typed.items()
        if key in parts or not key.startswith("x-")
    }
    if isinstance(read, BaseModel):
        # A setting `things_file` holds more of `things`, which the model has merged.
        for key in (key for key in parts if portable.pop(f"{key}_file", None)):
            portable[key] = read.model_dump(include={key}, exclude_none=True)[key]
    return portable
