"""Write what `doctor` found as one text that a lab can send on, with no key or password in it."""

import platform
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from sledge.control.discovery.observation import Observation, virtual_radios
from sledge.control.doctor import services_of
from sledge.control.parallel import in_parallel
from sledge.control.preflight import Check
from sledge.errors import InputError
from sledge.hosts import Command, Container, Files, Need, Observed, Process, Site, Unit
from sledge.hosts.helper.redaction import SHORTEST_SECRET, redact, secrets_among
from sledge.services import SERVICES
from sledge.services.usrp import PROBE_FILE

_LOG_LINES = 60
_SYSTEM = {
    "System": Command(("sh", "-c", '. /etc/os-release && echo "$PRETTY_NAME"')),
    "Kernel": Command(("uname", "-srvm")),
    "CPU": Command(("sh", "-c", "grep -m 1 'model name' /proc/cpuinfo; echo $(nproc) cores")),
    "Memory": Command(("grep", "MemTotal", "/proc/meminfo")),
}
_SECRET_NAME = "(?:pass|password|passwd|secret|token|key)"
_NAMED_SECRET = re.compile(rf"""(?i)({_SECRET_NAME}['"]? *[=:] *)(?:".*?"|'.*?'|[^\s&]+)""")
_HEX_KEY = re.compile(r"(?i)\b(?:0x)?[0-9a-f]{2}(?:[ :]?(?:0x)?[0-9a-f]{2}){15,}")
"""128 bits or more, as a SIM's keys are, and those that a stack derives and may log."""


def write_report(
    path: Path, observation: Observation, checks: Sequence[Check], failure: str, simulated: bool
) -> None:
    """Write it as Markdown. `failure` is the error of the last `apply` that failed, if any."""
    passed = sum(check.passed for check in checks)
    blocks = [
        f"# Report on the testbed {observation.testbed.name}",
        f"{datetime.fromtimestamp(observation.now, UTC):%Y-%m-%d %H:%M:%S} UTC. "
        f"{passed} of {len(checks)} checks passed."
        + (" Simulated: these are mock hosts." if simulated else ""),
        f"sledge-ctl {metadata.version('sledge-ctl')}, on Python {platform.python_version()} "
        f"and {platform.platform()}.",
    ]
    if virtual := virtual_radios(observation.testbed):
        blocks.insert(2, f"Virtual radios, not USRPs: {', '.join(virtual)}.")
    if failure:
        blocks += ["## The last apply that failed", _quoted(failure)]
    answered = [site for site in observation.current.values() if site in observation.reports]
    details, lost = in_parallel(lambda site: [*_details(observation, site)], answered)
    for site in observation.current.values():
        own = [check for check in checks if check.node == site.node]
        blocks += [f"## {site}", "### Checks", "\n".join(map(_result, own))]
        for check in own:
            if "\n" in check.output:  # such as a radio's probe
                blocks += [f"### The output of: {check.name}", _quoted(check.output)]
        blocks += [_quoted(str(lost[site]))] if site in lost else details.get(site, [])
    try:
        path.write_text(_without_secrets("\n\n".join(blocks) + "\n", observation), "utf-8")
    except OSError as error:
        raise InputError(f"{path}: the report cannot be written: {error.strerror}") from None


def _result(check: Check) -> str:
    verdict = "FAILED" if not check.passed else "note" if check.remedy else "ok"
    said = f"{check.detail} {check.remedy}".strip() or ("\n" not in check.output and check.output)
    return f"- {verdict}: {check.name}" + (f": {said}" if said else "")


def _details(observation: Observation, site: Site) -> Iterator[str]:
    """A machine's versions, and the state and log of each of its units."""
    host, testbed = observation.hosts[site], observation.testbed

    def outputs(commands: Mapping[str, Command]) -> dict[str, str]:
        answers, _ = host.examine([Need(name, each, "") for name, each in commands.items()])
        return {name: answer.output for name, answer in answers.items()}

    commands = _SYSTEM | {"Python": Command((site.endpoint.interpreter, "--version"))}
    for service in sorted(services_of(testbed, site.node)):
        commands |= SERVICES[service].versions(testbed, site.node)
    yield "### Versions"
    yield "\n".join(
        f"- {name}: {' '.join(said.split())}" for name, said in outputs(commands).items()
    )
    for seen in observation.reports[site].units:
        unit = seen.unit
        if isinstance(unit, Files):
            continue
        yield f"### {unit.name}: {_state(seen)}"
        yield from (finding.message for finding in seen.findings)
        yield _quoted(host.log(unit, _LOG_LINES) or "Its log is empty.")
        if isinstance(unit, Process) and unit.launcher:
            path = f"{observation.reports[site].folder}/units/{unit.name}/{PROBE_FILE}"
            if probe := outputs({"": Command(("grep", "-s", "", path))})[""]:
                yield from ("Its radio's probe, from its start:", _quoted(probe))


def _state(seen: Observed) -> str:
    return (
        f"running for {seen.uptime:.0f} s" if seen.running else "done" if seen.done else "stopped"
    )


def _quoted(text: str) -> str:
    return textwrap.indent(text, "    ")


def _without_secrets(text: str, observation: Observation) -> str:
    """Hosts blank a unit's own secrets out of its log. This also finds them anywhere else."""
    units = (unit for units in observation.units.values() for unit in units)
    lines = {line for unit in units for secret in _secrets(unit) for line in secret.splitlines()}
    # The longest first, since one may be a part of another.
    secrets = sorted(
        (each for each in lines if len(each) >= SHORTEST_SECRET), key=len, reverse=True
    )
    return _NAMED_SECRET.sub(r"\1…", _HEX_KEY.sub("…", redact(text, secrets)))


def _secrets(unit: Unit) -> Iterator[str]:
    if isinstance(unit, Container):
        yield from secrets_among(unit.env)
    elif isinstance(unit, Process):
        yield from unit.secrets
        variables = unit.command.env.items()
        yield from (value for name, value in variables if re.search(f"(?i){_SECRET_NAME}", name))
