"""Build the processes of a cell. The eNB and the EPC always restart together.

An eNB learns an IMSI only by watching the attach, and an EPC that outlived it would not ask again.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

from sledge.hosts import Command, Process
from sledge.services.host_programs import program_files, python
from sledge.services.lte import health, reports
from sledge.services.lte.carrier import BANDWIDTHS
from sledge.services.lte.cell import Cell
from sledge.services.lte.network import epc_network, ue_network
from sledge.services.lte.slicing import Slicing
from sledge.services.service import usable_cpus
from sledge.services.usrp import device_args

if TYPE_CHECKING:
    from jinja2 import Environment

SCOPE_SETTINGS = "scope/scope_cfg.txt"

_LINE_BUFFERED = ("stdbuf", "-oL")  # some lines would otherwise wait in a buffer until the exit


def cell_processes(cell: Cell, slicing: Slicing, subscriber: str | None) -> Iterator[Process]:
    """An EPC and an eNB and, if a subscriber is named, a software UE that holds its SIM."""
    yield _epc(cell)
    yield _enb(cell, has_ue=subscriber is not None)
    if subscriber is not None:
        yield _ue(cell, subscriber, slicing.numbers[cell.settings.subscribers[subscriber].imsi])


def _epc(cell: Cell) -> Process:
    settings, network = cell.settings, epc_network(cell)
    carry_sqns = python(cell.machine.python, "-m", "programs.carry_sqns")
    return replace(
        _process(cell, "epc", *network.wrapper, *_LINE_BUFFERED, settings.srsepc, "epc.conf"),
        stage=1,
        note={"address": str(cell.node_address)},
        files=_rendered(cell, "epc.conf", "subscribers.csv")
        | program_files(__package__, "carry_sqns"),
        setup=(Command((*carry_sqns, "restore")), *network.setup),
        teardown=(Command((*carry_sqns, "save")), *network.teardown),
        kept=True,
        claims=(f"subnet {cell.subnet}",),
        restarts_with=(cell.unit("enb"),),
        health=health.EPC,
        secrets=tuple(key for each in settings.subscribers.values() for key in each.secrets),
    )


def _enb(cell: Cell, has_ue: bool) -> Process:
    masks = cell.unit("masks").name
    argv: tuple[str, ...] = (*_LINE_BUFFERED, cell.settings.srsenb, "enb.conf")
    texts = _rendered(cell, "enb.conf", period=reports.PERIOD_SECONDS, device_args=device_args)
    texts |= _rendered(cell, "sib.conf", "rr.conf", "bearers.conf")
    if cell.settings.enforced:
        argv = python(cell.machine.python, "-m", "programs.redirect_scope", f"../{masks}", *argv)
        texts |= _rendered(cell, SCOPE_SETTINGS) | program_files(__package__, "redirect_scope")
        texts |= dict.fromkeys(["scope/config/", "scope/metrics/csv/", "scope/metrics/log/"], "")
    return replace(
        _process(cell, "enb", *argv),
        stage=2,
        note={"masks": masks, "epc": cell.unit("epc").name, "prb": cell.settings.prb},
        files=texts,
        kept=True,
        claims=cell.radio.claims,
        # Both ends of a virtual radio count samples from their start, so they must start as a pair.
        restarts_with=(cell.unit("epc"), *([cell.unit("ue")] if has_ue else [])),
        health=health.enb(cell),
        watch=reports.WATCHED,
        trim=("scope/metrics/csv/*", "scope/metrics/log/*"),
    )


def _ue(cell: Cell, name: str, number: int) -> Process:
    subscriber, network = cell.settings.subscribers[name], ue_network(cell)
    context = {"subscriber": subscriber, "namespace": network.namespace}
    return replace(
        _process(cell, "ue", *network.wrapper, *_LINE_BUFFERED, cell.settings.srsue, "ue.conf"),
        stage=3,
        # With its number among its settings, it reconnects when that changes.
        note={
            "subscriber": name,
            "imsi": subscriber.imsi,
            "number": number,
            "namespace": network.namespace,
        },
        files=_rendered(cell, "ue.conf", **context),
        setup=network.setup,
        teardown=network.teardown,
        restarts_with=(cell.unit("enb"),),
        health=health.UE,
        secrets=subscriber.secrets,
    )


def _process(cell: Cell, part: str, *argv: str) -> Process:
    return Process(
        node=cell.node,
        name=cell.unit(part).name,
        service="lte",
        group=cell.group,
        program=f"srs{part}",
        command=Command(argv, env=dict(cell.settings.environment), root=True),
        cpus=usable_cpus(cell.machine),
    )


def _rendered(cell: Cell, *paths: str, **context: object) -> dict[str, str]:
    context |= {"cell": cell, "lte": cell.settings, "bandwidth": BANDWIDTHS[cell.settings.prb]}
    template = _templates().get_template
    return {path: template(f"{path.rpartition('/')[2]}.j2").render(context) for path in paths}


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader(__package__),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )
