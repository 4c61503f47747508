"""Turn the JSON of a helper's observation into a `Report`."""

import re
from dataclasses import replace
from types import UnionType
from typing import Any

from sledge.hosts import records
from sledge.hosts.facts import Finding, Load, Observed, Report, Tail, Usage
from sledge.hosts.helper.containers import why_stopped
from sledge.hosts.helper.health import suspended
from sledge.hosts.helper.records import RECORD, VERSION, version_of
from sledge.hosts.units import Container, Cpus, Files, Share, Unit

Json = dict[str, Any]


def parse_report(node: str, answer: Json) -> Report:
    units = [
        *(_unit(node, answer["folder"], each) for each in answer["units"]),
        *(_container(node, each) for each in answer["containers"]),
    ]
    if not answer["timer"]:
        units = [_without_timer(seen) if seen.unit.end else seen for seen in units]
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
    )


def _without_timer(seen: Observed) -> Observed:
    finding = Finding("The process that keeps its deadline has died. `apply` starts another.")
    return replace(seen, findings=(*seen.findings, finding), timer_lost=True)


def _unit(node: str, folder: str, seen: Json) -> Observed:
    """A process or a set of files."""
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


def _container(node: str, seen: Json) -> Observed:
    record = seen["labels"].get("sledge.unit")
    unit = records.decode(record) if record else None
    if not (isinstance(unit, Container) and unit.node == node and unit.shares):
        label = f"The label sledge.unit of the container {seen['name']}"
        unreadable = (_unreadable(label, record),) if record else ()
        return Observed(_unknown_container(node, seen), seen["running"], unreadable)

    unit = records.completed(unit, seen["argv"], seen["env"])
    # A label never changes, so the limits come from Docker, and the rest from the node's folder.
    deadline = seen["deadline"] if seen["deadline"].get("id") == seen["id"] else {}
    unit = replace(
        unit,
        end=deadline["end"] if isinstance(deadline.get("end"), int | float) else None,
        slice_ends=_entries(deadline.get("slice_ends"), int | float),
        rentals=_entries(deadline.get("rentals"), dict),
    )
    unit = replace(unit, memory=seen["memory"] or unit.memory, pids=seen["pids"] or unit.pids)
    faults = []
    if seen["suspended"]:
        faults.append(suspended(unit.program))
    elif not seen["running"]:
        faults.append(why_stopped(unit.program, seen))
    if seen["cores"] and (cpuset := re.fullmatch(r"(\d+)(?:-(\d+))?", seen["cpuset"])):
        share = replace(unit.shares[0], amount=seen["cores"])
        unit = replace(
            unit, shares=(share,), cpus=Cpus(int(cpuset[1]), int(cpuset[2] or cpuset[1]))
        )
    else:
        faults.append("Its CPU quota or cpuset is not in force.")
    return _observed(unit, seen, [Finding(fault, fatal=True) for fault in faults])


def _entries(stored: object, kind: type | UnionType) -> Json:
    """Those entries of a stored mapping whose values are of the expected kind."""
    entries = stored.items() if isinstance(stored, dict) else ()
    return {key: value for key, value in entries if isinstance(value, kind)}


def _unknown_container(node: str, seen: Json) -> Container:
    """One that has the testbed's label and no usable record. It is ours to remove."""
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
    """Names the record by its place alone, since its content may hold keys."""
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
