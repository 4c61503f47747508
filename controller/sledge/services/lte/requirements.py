"""What a node must have to run LTE cells: its host checks, and its variables for the playbook."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sledge.hosts import Command, Need
from sledge.services import host_programs
from sledge.services.lte.cell import lte_radios
from sledge.services.lte.costs import virtual_cell_needs
from sledge.services.lte.health import SCTP_REMEDY, STOCK_REMEDY
from sledge.services.lte.settings import LteSection
from sledge.services.lte.usrp import usrp_use
from sledge.services.requirements import ROOT, TUN, program
from sledge.testbed import Testbed

_OPEN_SCTP = "import socket; socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP)"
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
_STDBUF_KEEPS_PRELOAD = """
case $(stdbuf -oL printenv LD_PRELOAD) in *"$LD_PRELOAD"*) ;; *) echo "it does not"; exit 1 ;; esac
"""
# A wrapper script is not run, since it might drop the flag and start a cell.
_PRINT_VERSION = """
path=$(command -v -- "$1") || { echo "there is no $1"; exit; }
[ "$(head -c 2 "$path")" = '#!' ] && echo "$path is a script" || "$path" --version
"""


def needs(testbed: Testbed, machine: str) -> Iterator[Need]:
    if not (machine in testbed.nodes and (radios := lte_radios(testbed, machine))):
        return
    settings, python = testbed.settings(LteSection, machine), testbed.nodes[machine].python
    yield ROOT
    yield TUN
    yield program("ip", "Install the package iproute2.")
    yield program("sysctl", "Install the package procps.")
    yield program("stdbuf", "Install the package coreutils.")
    if "LD_PRELOAD" in settings.environment:
        yield Need(
            "stdbuf keeps LD_PRELOAD",
            Command(("sh", "-c", _STDBUF_KEEPS_PRELOAD), env=settings.environment, root=True),
            "The stdbuf of uutils replaces it. Install GNU's coreutils, which Ubuntu calls "
            "coreutils-from-gnu, or put GNU's stdbuf first in the PATH of lte.environment.",
        )
    yield Need(
        "namespaces",
        Command(("unshare", "--mount", "--net", "true"), root=True),
        "Each cell has namespaces of its own. A container needs SYS_ADMIN to make them.",
    )
    yield Need(
        "real-time priority",
        Command(("chrt", "--fifo", "1", "true"), root=True),
        "SCOPE can crash when it is refused. A container needs SYS_NICE, and a kernel with "
        "real-time group scheduling needs `sysctl -w kernel.sched_rt_runtime_us=-1`.",
        essential=False,
    )
    yield Need(
        "SCTP (this check loads the sctp module)",
        Command((python, "-c", _OPEN_SCTP), env=settings.environment, root=True),
        SCTP_REMEDY,
    )
    yield _binary("srsepc", settings.srsepc)
    yield _binary("srsenb", settings.srsenb)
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
    if settings.subscribers and any(radio.virtual for radio in radios):
        yield _binary("srsue", settings.srsue)
        yield Need(
            "NumPy",
            Command(host_programs.python(python, "-c", "import numpy")),
            "Install python3-numpy, or set `python` to an interpreter that has it. Without it, a "
            "virtual cell with several UEs runs a few times slower.",
            essential=False,
            advisory=True,
        )
    if settings.nat:
        yield program("iptables", "Install the package iptables, or set lte.nat to false.")
        yield Need(
            "IP forwarding",
            Command(("grep", "-qx", "1", "/proc/sys/net/ipv4/ip_forward")),
            "Run `sysctl -w net.ipv4.ip_forward=1`, and keep it in /etc/sysctl.d.",
        )
    for radio in radios:
        if radio.usrp:
            yield from usrp_use(testbed.nodes[machine], radio, settings).needs()
    yield from virtual_cell_needs(testbed, machine)


def _binary(key: str, path: str) -> Need:
    """Check for a program as root, who runs it, and whose PATH may differ from the login's."""
    return Need(
        f"program {path}",
        Command(("sh", "-c", '[ -x "$(command -v -- "$1")" ]', "sh", path), root=True),
        f"Install your build of {key} on the host, or set lte.{key} to its path.",
    )


def versions(testbed: Testbed, machine: str) -> Mapping[str, Command]:
    settings = testbed.settings(LteSection, machine)
    return {
        name: Command(("sh", "-c", _PRINT_VERSION, "sh", path), settings.environment, root=True)
        for name, path in (("srsenb", settings.srsenb), ("srsepc", settings.srsepc))
    }


def inventory(testbed: Testbed, machines: Sequence[str]) -> Mapping[str, Any]:
    return {"sledge_cells": [_cell(testbed, node) for node in machines]}


def _cell(testbed: Testbed, node: str) -> dict[str, Any]:
    settings = testbed.settings(LteSection, node)
    programs = {"srsenb": settings.srsenb, "srsepc": settings.srsepc}
    drivers = {"zmq" if radio.virtual else "uhd" for radio in lte_radios(testbed, node)}
    if settings.subscribers and "zmq" in drivers:
        programs["srsue"] = settings.srsue
    return {
        "stack": settings.stack,
        "programs": [{"name": name, "path": path} for name, path in programs.items()],
        "drivers": sorted(drivers),
        "environment": dict(settings.environment),
        "nat": settings.nat,
    }
