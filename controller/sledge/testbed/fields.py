"""Field types and validators for the models of a testbed file, here and in each service."""

import json
import os
import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from sledge.errors import Mistake, suggest
from sledge.testbed import quantities, times
from sledge.testbed.quantities import Measure

GIPS_PER_CORE = 200 / 6
_QUOTED = r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\""""


@dataclass
class Scope:
    """The context in which a file's values are read. Validators find it in `info.context`."""

    folder: Path = Path()
    gips_per_core: float = GIPS_PER_CORE
    names: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """The names declared so far, by kind."""
    suggestions: dict[str, str] = field(default_factory=dict)
    """The "did you mean" hint for each unknown key, since pydantic's error has none."""
    warnings: list[Mistake] = field(default_factory=list)
    """Warnings about other files that this one names, such as a SIM list."""
    measures: dict[str, Measure] = field(default_factory=dict)
    """By service, the unit of its amounts."""


class Model(BaseModel):
    """The base class of a file's mappings. Unknown keys are errors, and empty ones are unset."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", hide_input_in_errors=True, defer_build=True
    )

    hints: ClassVar[Mapping[str, str]] = {}
    """What to say about unknown keys that people bring from other tools."""

    @classmethod
    def doubts(cls, typed: Mapping[str, Any]) -> Iterator[Mistake]:
        """Warnings about valid keys whose spelling suggests that something else was meant."""
        yield from ()

    @model_validator(mode="before")
    @classmethod
    def _drop_empty_values(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, dict):
            return data
        known = {each.alias or name for name, each in cls.model_fields.items()}
        for key in data.keys() - known:
            hint = cls.hints.get(key)
            scope_of(info).suggestions[key] = f" {hint}" if hint else suggest(key, known)
        return {key: value for key, value in data.items() if value is not None or key not in known}


@dataclass(frozen=True)
class OpenToTenants:
    """Marks a slice's key that any tenant may set. Only the operator may set an unmarked key.

    The key must be a boolean or a Literal, unless `among` lists the values that tenants may choose.
    """

    among: tuple[str, ...] = ()


@dataclass(frozen=True)
class FromTenantList:
    """Marks a slice's key that a tenant may set only to names listed in its `tenants` entry."""

    key: str
    """The key of that list in the tenant's entry."""
    kind: str
    """The kind of name, as given to `declares`."""
    required: bool = False
    """Whether a tenant must set the key, because an unset one would allow any name."""


@dataclass(frozen=True)
class OwnProgram:
    """Marks the key by which a tenant may bring a program of its own, such as an image.

    Its value must match a pattern in a list of the tenant's entry.
    """

    key: str
    """The key of that list."""
    matches: Callable[[str, str], bool]
    """Tells whether a value matches a pattern."""
    instead_of: str
    """The key by which a request otherwise names one of the operator's programs."""
    opens: tuple[str, ...]
    """The further keys that such a request may set."""
    switches_on: tuple[str, ...]
    """The keys that are true for such a request."""


def scope_of(info: ValidationInfo) -> Scope:
    return info.context if isinstance(info.context, Scope) else Scope()


def matching(pattern: str, description: str) -> AfterValidator:
    """Text that matches `pattern`. The error never quotes it, so this suits secrets too."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"should be {description}")
        return text

    return AfterValidator(check)


def declares(kind: str) -> AfterValidator:
    """A name that later values can refer to."""

    def record(name: str, info: ValidationInfo) -> str:
        scope_of(info).names[kind].add(name)
        return name

    return AfterValidator(record)


def refers_to(kind: str) -> AfterValidator:
    """A name that was declared earlier. Sections are read first, then nodes, then slices."""

    def check(name: str, info: ValidationInfo) -> str:
        known = scope_of(info).names[kind]
        if name not in known:
            raise ValueError(f'there is no {kind} "{name}".{suggest(name, known)}')
        return name

    return AfterValidator(check)


def measured(measure: Measure) -> BeforeValidator:
    return _typed(lambda typed, _: measure.parse(typed))


def respelled(respell: Callable[[str], str]) -> BeforeValidator:
    """Bring text into its usual spelling before it is checked."""
    return BeforeValidator(lambda typed: respell(typed) if isinstance(typed, str) else typed)


def _typed(parse: Callable[[object, ValidationInfo], float]) -> BeforeValidator:
    return BeforeValidator(parse, json_schema_input_type=float | str)


def _cores(typed: object, info: ValidationInfo) -> float:
    spellings = {**quantities.CORES.spellings, "gips": 1 / scope_of(info).gips_per_core}
    return replace(quantities.CORES, spellings=spellings).parse(typed)


def _local_path(path: str, info: ValidationInfo) -> str:
    return str((scope_of(info).folder / os.path.expanduser(path)).absolute())


def _spelled(typed: object) -> object:
    """A number or boolean of a JSON request, as the text that it would be in a file."""
    return json.dumps(typed) if isinstance(typed, int | float) else typed


def _words(typed: object) -> object:
    """Split a line of text into words as a shell would, with nothing expanded."""
    try:
        return shlex.split(typed) if isinstance(typed, str) else typed
    except ValueError:
        raise ValueError("has a quote that is not closed") from None


def shell_syntax(typed: object) -> str | None:
    """A warning for a valid one-line command that has a shell's operator outside quotes."""
    unquoted = re.sub(_QUOTED, "", typed) if isinstance(typed, str) else ""
    if operator := re.search(r"&&|\|\||>>|[;|]|(?<!\S)(?:\d?[<>]|&)|[<>&](?!\S)", unquoted):
        return (
            f"has {operator[0]} outside quotes, but no shell runs it, so the program gets that as "
            "an argument. For a shell, write sh -c '…'"
        )
    return None


def _known_version(version: int) -> int:
    if version != 1:
        raise ValueError(f"is {version}, and this sledge-ctl reads version 1 only")
    return version


ANY_CASE = respelled(lambda word: word.strip().lower())
"""For enumerated values."""
ANY_SEPARATOR = respelled(lambda words: re.sub(r"[ /-]", "_", words.strip().lower()))
"""For enumerated values of several words, so that "Round Robin" is round_robin."""
ONE_OR_MANY = BeforeValidator(
    lambda items: [items] if isinstance(items, str) else items,
    json_schema_input_type=list[str] | str,
)
"""For lists, so that a single item needs no brackets."""
COMMA_SEPARATED = BeforeValidator(
    lambda items: re.split(r"\s*,\s*", items) if isinstance(items, str) else items,
    json_schema_input_type=list[str] | str,
)
"""For lists whose items never hold a comma, so that no brackets are needed."""

Name = Annotated[
    str,
    matching(
        r"[A-Za-z0-9][A-Za-z0-9_.-]{0,62}",
        "a name of up to 63 letters, digits, dots, dashes and underscores, "
        "starting with a letter or digit",
    ),
]
"""Safe as a file name and in a container's name."""
Text = Annotated[str, matching(r"[^\x00-\x1f\x7f-\x9f\ud800-\udfff]{1,1024}", "one line of text")]
LocalPath = Annotated[Text, AfterValidator(_local_path)]
"""A path on the controller, relative to the file that names it."""

Number = Annotated[float, measured(quantities.NUMBER)]
Count = Annotated[int, Field(ge=0), measured(quantities.COUNT)]
Priority = Annotated[int, Field(ge=-1_000_000, le=1_000_000), measured(quantities.COUNT)]
"""No sum of values at a lower priority displaces a slice of a higher one."""
Cores = Annotated[float, _typed(_cores)]
Megabytes = Annotated[float, measured(quantities.MEGABYTES)]
Seconds = Annotated[float, measured(quantities.SECONDS)]
Moment = Annotated[datetime, BeforeValidator(times.parse, json_schema_input_type=str)]
BitRate = Annotated[float, measured(quantities.BIT_RATE)]
Hertz = Annotated[float, measured(quantities.HERTZ)]
Cluster = Annotated[str, refers_to("cluster")]
Version = Annotated[Count, AfterValidator(_known_version)]
Variable = Annotated[str, matching(r"[A-Za-z_][A-Za-z0-9_]*", "the name of a variable")]
Word = Annotated[
    str,
    BeforeValidator(_spelled),
    matching(r"[^\x00\ud800-\udfff]*", "text with no null character"),
]
Words = Annotated[
    tuple[Word, ...], BeforeValidator(_words, json_schema_input_type=list[str | float] | str)
]
"""A command, as a list of arguments or as one line."""
