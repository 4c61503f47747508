"""Turn the JSON of a helper's observation into a `Report`."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import UnionType
from typing import Any

from sledge.hosts import records
from sledge.hosts.facts import Finding, Load, Observed, Report, Tail, Usage
from sledge.hosts.helper import runs, written
from sledge.hosts.helper.containers import closed_ports, why_stopped
from sledge.hosts.helper.health import suspended
from sledge.hosts.helper.records import MALFORMED, RECORD, VERSION, version_of
from sledge.hosts.units import Container, Cpus, Files, Firewall, Share, Unit

Json = dict[str, Any]


def parse_report(node: str, answer: Json) -> Report:
    units = [
        *(_unit(node, answer["folder"], each) for each in answer["units"]),
        *(_container(node, each, answer["results"]) for each in answer["containers"]),
    ]
    if not answer["timer"]:
        units = [*map(_without_timer, units)]
    if answer["firewall_lost"]:
        units = [*map(_without_firewall, units)]
    stored = [each["record"] for each in answer["units"]]
    stored += [each["labels"].get("sledge.unit", "") for each in answer["containers"]]
    return Report(
        held_by=answer["held_by"],
        machine=answer["machine"],
        address=answer["address"],
        folder=answer["folder"],
        neighbours=tuple(answer["neighbours"]),
        roster=answer["roster"],
        units=tuple(sorted(units, key=lambda each: (each.unit.stage, each.unit.name))),
        unseen=answer["unseen"],
        caches=tuple(answer["caches"]),
        load=answer["load"] and Load(**answer["load"]),
        unseen_cores=answer["unseen_cores"],
        instance=answer["instance"],
        login=answer["login"],
        other_logins=tuple(each for each in answer["logins"] if each != answer["login"]),
        newer_format=any(version_of(record) > VERSION for record in stored),
        results=answer["results"],
        ports=frozenset(int(each.partition("/")[0]) for each in answer["ports"]),
        bridge=answer["bridge"],
        unfinished_runs=answer["unfinished_runs"],
        results_unused_since=answer["results_unused_since"],
    )


def _without_timer(seen: Observed) -> Observed:
    unit = seen.unit
    if not (unit.end or (seen.running and isinstance(unit, Container) and unit.storage)):
        return seen
    limit = "deadline" if unit.end else "storage limit"
    finding = Finding(f"The process that keeps its {limit} has died. `apply` starts another.")
    return replace(seen, findings=(*seen.findings, finding), timer_lost=True)


def _without_firewall(seen: Observed) -> Observed:
    if not (isinstance(unit := seen.unit, Container) and unit.isolation and seen.running):
        return seen
    finding = Finding("The firewall rules that isolate it have gone. `apply` puts them back.")
    return replace(seen, unit=replace(unit, firewall=None), findings=(*seen.findings, finding))


def _unit(node: str, folder: str, seen: Json) -> Observed:
    """Parse the report of a process or a set of files."""
    unit = None if seen.get("unreadable") else records.decode(seen["record"])
    if unit is None or unit.id != (node, seen["name"]) or isinstance(unit, Container):
        finding = _unreadable(f"{folder}/units/{seen['name']}/{RECORD}", seen["record"])
        return Observed(records.placeholder(node, seen["name"]), seen["running"], (finding,))
    findings = [Finding(**each) for each in seen["findings"]]
    if isinstance(unit, Files) and (edits := seen["edits"]):
        files = {name: text for name, text in {**unit.files, **edits}.items() if text is not None}
        unit = replace(unit, files=files)
        findings.append(Finding(f"Changed on the host: {', '.join(edits)}.", fatal=True))
    return _observed(unit, seen, findings)


def _container(node: str, seen: Json, results: Mapping[str, int]) -> Observed:
    record = seen["labels"].get("sledge.unit")
    unit = records.decode(record) if record else None
    if not (isinstance(unit, Container) and unit.node == node and unit.shares):
        label = f"The label sledge.unit of the container {seen['name']}"
        unreadable = (_unreadable(label, record),) if record else ()
        return Observed(_unknown_container(node, seen), seen["running"], unreadable)

    unit = records.completed(unit, seen["argv"], seen["command"], seen["env"])
    # A label cannot change, so limits come from Docker, and live settings from the node's folder.
    live = seen["deadline"]
    outcome = runs.outcome(seen, live)
    unit = replace(
        unit,
        end=_number(live.get("end")),
        slice_ends=_entries(live.get("slice_ends"), int | float),
        rentals=_entries(live.get("rentals"), dict),
        storage=live["storage"] if isinstance(live.get("storage"), int) else None,
        address=str(live.get("address", unit.address)),
        firewall=_firewall(live.get("firewall")),
        done=unit.done or outcome in ("done", "crashed"),
        exit_code=seen["exit"] if outcome == "crashed" else unit.exit_code,
        retries=_number(live.get("retries", unit.retries)),
        stop_timeout=_number(live.get("stop_timeout", unit.stop_timeout)),
    )
    asked = {"memory limit": (unit.memory, "memory"), "limit on processes": (unit.pids, "pids")}
    dropped = [name for name, (limit, key) in asked.items() if limit and not seen[key]]
    unit = replace(unit, memory=seen["memory"] or None, pids=seen["pids"] or None)
    cpuset = seen["cores"] and re.fullmatch(r"(\d+)(?:-(\d+))?", seen["cpuset"])
    if cpuset:
        unit = replace(unit, cpus=Cpus(int(cpuset[1]), int(cpuset[2] or cpuset[1])))
    cores = 0 if unit.done else seen["cores"] if cpuset else unit.cores
    unit = replace(unit, shares=(replace(unit.shares[0], amount=cores),))
    size = results.get(str(unit.results), 0) + written.total(seen["written"])
    observed = replace(
        _observed(unit, seen, []),
        results_bytes=size,
        exit_code=unit.exit_code if unit.done else seen["exit"] if outcome == "failed" else None,
        ended_ago=seen["ended_ago"],
        ending=unit.end is not None and live.get("interrupted_for") == unit.end,
        stale=seen["stale"],
    )
    findings = [*_troubles(unit, observed, seen)]
    if unit.exit_code:  # nothing is left to repair
        findings = [replace(each, fatal=False, notice=True) for each in findings]
    if observed.stale:
        message = f"It was started from an older version of the image {unit.image}."
        findings.append(Finding(message, slice=unit.shares[0].slice, notice=True))
    if not cpuset:
        dropped.append("CPU quota or cpuset")
    if not unit.done:
        findings += (Finding(f"Its {limit} is not in force.", fatal=True) for limit in dropped)
    return replace(observed, findings=tuple(findings))


def _troubles(unit: Container, observed: Observed, seen: Json) -> Iterator[Finding]:
    """What is wrong with a container's program, which its slice's tenant may read."""
    finding = partial(Finding, slice=unit.shares[0].slice)
    if seen["suspended"]:
        yield finding(suspended(unit.program), fatal=True)
    elif observed.outgrown and unit.storage and unit.isolation:
        yield finding(_overfull(unit.storage, observed.results_bytes, seen["written"]), fatal=True)
    elif seen["written"].get("unmeasured") and not seen["running"]:
        yield finding("It was stopped, since what it writes could not be measured.", fatal=True)
    elif observed.outgrown and unit.storage:
        taken = math.ceil(observed.results_bytes / 1e4) / 100
        yield finding(
            f"Its results have outgrown its storage: they take {taken:.12g} MB of "
            f"{unit.storage / 1e6:.12g} MB. It stays stopped until they fit.",
            fatal=True,
        )
    elif unit.exit_code:
        why = why_stopped(unit.program, {**seen, "exit": unit.exit_code, "rebooted": False})
        yield finding(f"{why} It has no retries left.")
    elif observed.ending:
        yield finding("It has been told to stop, since its deadline is near.", notice=True)
    elif not (seen["running"] or unit.done):
        yield finding(why_stopped(unit.program, seen), fatal=True)
    elif (listening := seen.get("listening")) is not None and unit.shows_ports:
        for port in closed_ports(unit.ports, listening):
            yield finding(f"Nothing listens on its port {port}. Listen on 0.0.0.0, not localhost.")


def _overfull(limit: int, taken: int, note: Json) -> str:
    def megabytes(size: int) -> str:
        return f"{math.ceil(size / 1e4) / 100:.12g} MB"

    sizes = {"its results": taken - written.total(note), **note.get("sizes", {})}
    largest = max(sizes, key=sizes.__getitem__)
    return (
        f"It has outgrown its storage: it wrote {megabytes(taken)} of {limit / 1e6:.12g} MB, with "
        f"{megabytes(sizes[largest])} in {largest}. It stays stopped until that fits."
    )


def _firewall(stored: Any) -> Firewall | None:
    with suppress(*MALFORMED):
        return Firewall(stored["subnets"], tuple((bool(a), str(n)) for a, n in stored["egress"]))
    return None


def _number(stored: object) -> Any:
    return stored if isinstance(stored, int | float) else None


def _entries(stored: object, kind: type | UnionType) -> Json:
    """Those entries of a stored mapping whose values are of the expected kind."""
    entries = stored.items() if isinstance(stored, dict) else ()
    return {key: value for key, value in entries if isinstance(value, kind)}


def _unknown_container(node: str, seen: Json) -> Container:
    """Describe a container that has the testbed's label but no record, so it can be removed."""
    return Container(
        node=node,
        name=seen["name"],
        service="",
        shares=(Share(seen["labels"].get("sledge.slice", ""), 0),),
        note={"container": seen["name"]},
        image="",
        argv=(seen["name"],),
        cpus=Cpus(),
    )


def _unreadable(place: str, record: str) -> Finding:
    """The finding for an unreadable record. It quotes none of it, since it may hold keys."""
    cause = "is from a newer sledge-ctl" if version_of(record) > VERSION else "is damaged"
    return Finding(f"{place} {cause}.", fatal=True)


def _observed(unit: Unit, seen: Json, findings: list[Finding]) -> Observed:
    return Observed(
        unit,
        seen["running"],
        tuple(findings),
        Usage(**seen["usage"]) if seen.get("usage") else None,
        {name: Tail(**tail) for name, tail in seen.get("tails", {}).items()},
        seen.get("uptime", 0),
        seen.get("busy", True),
    )
