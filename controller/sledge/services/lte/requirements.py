"""What a node must have to run LTE cells: its host checks, and its variables for the playbook."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sledge.hosts import Command, Need
from sledge.services.cellular.cell import radios_for
from sledge.services.cellular.requirements import (
    binary,
    cell_needs,
    real_time_need,
    software_ue_needs,
    version,
)
from sledge.services.lte.costs import MEMORY
from sledge.services.lte.health import STOCK_REMEDY
from sledge.services.lte.settings import LteSection
from sledge.services.lte.usrp import usrp_use
from sledge.testbed import Testbed

# SCOPE reports the version of the srsLTE that it forked, so only the text in the binary tells.
# A wrapper script passes this check. The eNB's health check then judges by its output.
_IS_STACK = """
path=$(command -v -- "$1") || { echo "there is no $1 to examine" >&2; exit 1; }
[ "$(head -c 2 "$path")" = '#!' ] && exit 0
if grep -qaF 'Network slicing enabled' "$path"; then found=scope
elif grep -qaF enb_files.rb_config "$path"; then found=srsran
elif grep -qaF enb_files.drb_config "$path"; then found=srslte
else found='no known stack'
fi
[ "$found" = "$2" ] || { echo "$path is $found" >&2; exit 1; }
"""
# srsenb exits on an option that it does not know, and its binary has the names of the others.
_KNOWS_OPTIONS = """
path=$(command -v -- "$1") && shift || exit 1
[ "$(head -c 2 "$path")" = '#!' ] && exit 0
for option; do
    grep -qawF -- "$option" "$path" || { echo "$path has no option $option" >&2; exit 1; }
done
"""


def needs(testbed: Testbed, machine: str) -> Iterator[Need]:
    if not (machine in testbed.nodes and (radios := radios_for(testbed, "lte", machine))):
        return
    settings, python = testbed.settings(LteSection, machine), testbed.nodes[machine].python
    yield from cell_needs(settings, python)
    yield real_time_need("SCOPE can crash when it is refused.")
    yield binary(settings, "srsepc", settings.srsepc)
    yield binary(settings, "srsenb", settings.srsenb)
    yield Need(
        f"stack {settings.stack}",
        Command(("sh", "-c", _IS_STACK, "sh", settings.srsenb, settings.stack), root=True),
        STOCK_REMEDY if settings.enforced else "Set lte.stack to the stack that lte.srsenb is.",
    )
    if settings.options:
        yield Need(
            "lte.options",
            Command(
                ("sh", "-c", _KNOWS_OPTIONS, "sh", settings.srsenb, *settings.options), root=True
            ),
            "Correct lte.options. `srsenb --help` lists the options of your build.",
        )
    if testbed.subscribers and any(radio.virtual for radio in radios):
        yield from software_ue_needs(settings, python)
    for radio in radios:
        if radio.usrp:
            yield from usrp_use(testbed.nodes[machine], radio, settings).needs()
    yield from MEMORY.needs(testbed, machine)


def versions(testbed: Testbed, machine: str) -> Mapping[str, Command]:
    settings = testbed.settings(LteSection, machine)
    return {name: version(settings, getattr(settings, name)) for name in ("srsenb", "srsepc")}


def inventory(testbed: Testbed, machines: Sequence[str]) -> Mapping[str, Any]:
    return {"sledge_cells": [_cell(testbed, node) for node in machines]}


def _cell(testbed: Testbed, node: str) -> dict[str, Any]:
    settings = testbed.settings(LteSection, node)
    programs = {"srsenb": settings.srsenb, "srsepc": settings.srsepc}
    drivers = {"zmq" if radio.virtual else "uhd" for radio in radios_for(testbed, "lte", node)}
    if testbed.subscribers and "zmq" in drivers:
        programs["srsue"] = settings.srsue
    return {
        "stack": settings.stack,
        "programs": [{"name": name, "path": path} for name, path in programs.items()],
        "drivers": sorted(drivers),
        "environment": dict(settings.environment),
        "nat": settings.nat,
    }
