"""What a node must have to run NR cells: its host checks, and its variables for the playbook."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sledge.hosts import Command, Need
from sledge.services import host_programs
from sledge.services.cellular.cell import radios_for
from sledge.services.cellular.requirements import (
    binary,
    cell_needs,
    real_time_need,
    software_ue_needs,
    version,
)
from sledge.services.nr.core import FUNCTIONS
from sledge.services.nr.costs import MEMORY
from sledge.services.nr.gnb import usrp_use
from sledge.services.nr.health import CPUS_REMEDY, LIBCURL_REMEDY
from sledge.services.nr.settings import NrSection
from sledge.services.requirements import program
from sledge.services.service import usable_cpus
from sledge.testbed import Node, Testbed

_VIRTUAL_CPUS = 11
_HAS_CPUS = (
    "import os, sys; have = len(os.sched_getaffinity(0)); "
    f"sys.exit(have < {_VIRTUAL_CPUS} and 'the gNB would have %d' % have)"
)
# ldd lists a preloaded library first, and that one is used.
_GOOD_LIBCURL = """
library=$(ldd "$(command -v -- "$1")" | grep -o '/[^ ]*libcurl[^ ]*' | head -n 1)
if grep -qasF libcurl/7.88. "$library"; then echo "$library is 7.88"; exit 1; fi
"""
# A wrapper script passes.
_HAS_TEXT = """
path=$(command -v -- "$1") || { echo "there is no $1 to examine"; exit 1; }
[ "$(head -c 2 "$path")" = '#!' ] || grep -qaF -- "$2" "$path" || { echo "it does not"; exit 1; }
"""
_FILTERS = "iptables -w -A INPUT -p tcp --dport 1 -j REJECT --reject-with tcp-reset"


def needs(testbed: Testbed, machine: str) -> Iterator[Need]:
    if not (machine in testbed.nodes and (radios := radios_for(testbed, "nr", machine))):
        return
    settings, node = testbed.settings(NrSection, machine), testbed.nodes[machine]
    yield from cell_needs(settings, node.python)
    yield Need(
        "packet filter",
        Command(("unshare", "--net", *_FILTERS.split()), root=True),
        "Install the package iptables. It keeps UEs and logins from the gNB's control port.",
    )
    yield from _core_needs(settings, node)
    yield binary(settings, "gnb", settings.gnb)
    yield Need(
        "the gNB changes shares while it runs",
        Command(("sh", "-c", _HAS_TEXT, "sh", settings.gnb, "rrm_policy_ratio_set"), root=True),
        "Point nr.gnb at OCUDU 26.04 or later.",
    )
    if any(radio.virtual for radio in radios):
        yield from _virtual_needs(settings, node)
        yield from software_ue_needs(settings, node.python) if testbed.subscribers else ()
        yield from MEMORY.needs(testbed, machine)
    if usrps := [radio for radio in radios if radio.usrp]:
        yield real_time_need("Without it, the gNB falls behind its radio.")
        for radio in usrps:
            yield from usrp_use(node, radio, settings).needs()


def _core_needs(settings: NrSection, node: Node) -> Iterator[Need]:
    for function in FUNCTIONS:
        yield binary(settings, "open5gs", settings.core_program(function))
    amf = settings.core_program("amf")
    yield Need(
        "the AMF lists its UEs",
        Command(("sh", "-c", _HAS_TEXT, "sh", amf, "/ue-info"), root=True),
        "Point nr.open5gs at Open5GS 2.7.7 or later.",
    )
    yield Need(
        "a libcurl that suits Open5GS",
        Command(("sh", "-c", _GOOD_LIBCURL, "sh", amf), settings.environment, root=True),
        LIBCURL_REMEDY,
    )
    yield Need(
        f"program {settings.mongod}",
        Command((settings.mongod, "--version"), root=True),
        "Install MongoDB, or set nr.mongod to its path. From version 5 it needs a CPU with AVX.",
    )
    yield Need(
        "curl with HTTP/2",
        Command(("sh", "-c", "curl --version | grep -qw HTTP2"), root=True),
        "Install the package curl. With it, a UE that has left its slice is deregistered.",
    )
    for module, package in (("pymongo", "python3-pymongo"), ("websocket", "python3-websocket")):
        yield Need(
            f"Python's {module}",
            Command(host_programs.python(node.python, "-c", f"import {module}"), root=True),
            f"Install {package}, or set `python` to an interpreter that has it.",
        )


def _virtual_needs(settings: NrSection, node: Node) -> Iterator[Need]:
    yield from (program(name, "Install the package util-linux.") for name in ("prlimit", "setpriv"))
    count = ("taskset", "-c", str(usable_cpus(node)), node.python, "-c", _HAS_CPUS)
    yield Need(
        f"{_VIRTUAL_CPUS} CPUs for a virtual gNB",
        Command(count, settings.environment, root=True),
        CPUS_REMEDY,
        essential=False,
    )


def versions(testbed: Testbed, machine: str) -> Mapping[str, Command]:
    settings = testbed.settings(NrSection, machine)
    return {
        "gnb": version(settings, settings.gnb),
        "open5gs": version(settings, settings.core_program("amf"), "-v"),
        "mongod": version(settings, settings.mongod),
    }


def inventory(testbed: Testbed, machines: Sequence[str]) -> Mapping[str, Any]:
    return {"sledge_nr_cells": [_cell(testbed, node) for node in machines]}


def _cell(testbed: Testbed, node: str) -> dict[str, Any]:
    settings = testbed.settings(NrSection, node)
    programs = [("ocudu", "gnb", settings.gnb), ("mongodb", "mongod", settings.mongod)]
    programs += [("open5gs", f"open5gs-{name}d", settings.core_program(name)) for name in FUNCTIONS]
    virtual = any(radio.virtual for radio in radios_for(testbed, "nr", node))
    if virtual and testbed.subscribers:
        programs.append(("srsran", "srsue", settings.srsue))
    return {
        "programs": [dict(zip(("build", "name", "path"), each, strict=True)) for each in programs],
        "virtual": virtual,
        "environment": dict(settings.environment),
        "nat": settings.nat,
    }
