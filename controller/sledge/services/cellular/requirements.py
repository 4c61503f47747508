"""What a node must have to run any cell, and the checks of programs that root runs."""

from collections.abc import Iterator

from sledge.hosts import Command, Need
from sledge.services import host_programs
from sledge.services.cellular.settings import CellSection
from sledge.services.requirements import ROOT, TUN, program

SCTP_REMEDY = "Run `modprobe sctp` on the host."

_OPEN_SCTP = "import socket; socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP)"
_STDBUF_KEEPS_PRELOAD = """
case $(stdbuf -oL printenv LD_PRELOAD) in *"$LD_PRELOAD"*) ;; *) echo "it does not"; exit 1 ;; esac
"""
# A wrapper script is not run, since it might drop the flag and start a cell.
_PRINT_VERSION = """
path=$(command -v -- "$1") || { echo "there is no $1"; exit; }
[ "$(head -c 2 "$path")" = '#!' ] && echo "$path is a script" || "$path" "$2"
"""


def cell_needs(settings: CellSection, python: str) -> Iterator[Need]:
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
            "coreutils-from-gnu, or put GNU's stdbuf first in the PATH of "
            f"{settings.key}.environment.",
        )
    yield Need(
        "namespaces",
        Command(("unshare", "--mount", "--net", "true"), root=True),
        "Each cell has namespaces of its own. A container needs SYS_ADMIN to make them.",
    )
    yield Need(
        "SCTP (this check loads the sctp module)",
        Command((python, "-c", _OPEN_SCTP), env=settings.environment, root=True),
        SCTP_REMEDY,
    )
    if settings.nat:
        remedy = f"Install the package iptables, or set {settings.key}.nat to false."
        yield program("iptables", remedy)
        yield Need(
            "IP forwarding",
            Command(("grep", "-qx", "1", "/proc/sys/net/ipv4/ip_forward")),
            "Run `sysctl -w net.ipv4.ip_forward=1`, and keep it in /etc/sysctl.d.",
        )


def software_ue_needs(settings: CellSection, python: str) -> Iterator[Need]:
    yield binary(settings, "srsue", settings.srsue)
    yield Need(
        "NumPy",
        Command(host_programs.python(python, "-c", "import numpy")),
        "Install python3-numpy, or set `python` to an interpreter that has it. Without it, a "
        "virtual cell with several UEs runs a few times slower.",
        essential=False,
        advisory=True,
    )


def real_time_need(consequence: str) -> Need:
    return Need(
        "real-time priority",
        Command(("chrt", "--fifo", "1", "true"), root=True),
        f"{consequence} A container needs SYS_NICE, and a kernel with real-time group scheduling "
        "needs `sysctl -w kernel.sched_rt_runtime_us=-1`.",
        essential=False,
    )


def binary(settings: CellSection, key: str, path: str) -> Need:
    """Check for a program as root, who runs it, and whose PATH may differ from the login's."""
    return Need(
        f"program {path}",
        Command(("sh", "-c", '[ -x "$(command -v -- "$1")" ]', "sh", path), root=True),
        f"Install your build of {key} on the host, or set {settings.key}.{key} to its path.",
    )


def version(settings: CellSection, path: str, flag: str = "--version") -> Command:
    return Command(("sh", "-c", _PRINT_VERSION, "sh", path, flag), settings.environment, root=True)
