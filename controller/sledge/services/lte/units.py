"""Build the processes of a cell. The eNB and the EPC always restart together.

An eNB learns an IMSI only by watching the attach, and an EPC that outlived it would not ask again.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from sledge.hosts import Command, Process, Share, UnitId
from sledge.services.cellular.cell import LINE_BUFFERED
from sledge.services.cellular.clock import CLOCK
from sledge.services.cellular.network import core_network, ue_network
from sledge.services.cellular.virtual import VirtualCell, ue_ports
from sledge.services.host_programs import program_files, render
from sledge.services.lte import health, reports
from sledge.services.lte.carrier import BANDWIDTHS
from sledge.services.lte.costs import MEMORY
from sledge.services.lte.settings import LteCell, LteSlice
from sledge.services.lte.slicing import Slicing
from sledge.services.lte.usrp import usrp_use
from sledge.services.usrp import device_args
from sledge.testbed.subscribers import Subscriber

SCOPE_SETTINGS = "scope/scope_cfg.txt"

_BATCH_SECONDS = 0.003  # srsenb transmits 4 ms ahead of what it has received
_SIM_LIST = "subscribers.csv"
_FIXED_ADDRESSES = 253  # of a /24 whose first address is the EPC's
_TEMPLATES = Path(__file__).with_name("templates")


def epc_and_enb(
    cell: LteCell, slicing: Slicing, working: Mapping[UnitId, Process]
) -> tuple[Process, Process]:
    """A cell's EPC and eNB. `working` has the processes that run and are healthy.

    A change to the list of SIMs or to the EPC's turn to start does not restart a working cell, as
    long as its EPC knows every SIM that it must serve. The next restart brings both up to date.
    """
    epc, enb = _epc(cell), _enb(cell)
    old_epc, old_enb = working.get(epc.id), working.get(enb.id)
    if old_epc and old_enb and not unknown_sims(cell, slicing, old_epc):
        kept = replace(
            epc,
            command=replace(epc.command, argv=old_epc.command.argv),
            files={**epc.files, _SIM_LIST: old_epc.files[_SIM_LIST]},
            secrets=old_epc.secrets,
        )
        argv = _epc_argv(cell)
        same_program = old_epc.command.argv[-len(argv) :] == argv
        if same_program and (kept.digest, enb.digest) == (old_epc.digest, old_enb.digest):
            return kept, enb
    return epc, enb


def _epc_argv(cell: LteCell) -> tuple[str, ...]:
    return (*core_network(cell, "epc").wrapper, *LINE_BUFFERED, cell.settings.srsepc, "epc.conf")


def _epc(cell: LteCell) -> Process:
    network, argv = core_network(cell, "epc"), _epc_argv(cell)
    turn, turns = cell.turn
    if turns > 1:
        argv = cell.host_program("take_turn", str(turn), str(turns), *argv)
    return replace(
        cell.process("epc", "srsepc", *argv),
        stage=1,
        note={"address": str(cell.node_address)},
        files=rendered(cell, "epc.conf")
        | {_SIM_LIST: _sim_list(cell)}
        | program_files(__package__, "carry_sqns", "probe", "take_turn"),
        setup=(Command(cell.host_program("carry_sqns", "restore")), *network.setup),
        teardown=(Command(cell.host_program("carry_sqns", "save")), *network.teardown),
        kept=True,
        claims=(f"subnet {cell.subnet}",),
        restarts_with=(cell.unit("enb"),),
        health=health.epc(cell),
        watch=("log",),
        secrets=tuple(key for each in cell.subscribers.values() for key in each.secrets),
    )


def _sim_list(cell: LteCell) -> str:
    """The EPC's user_db.csv. It lists every SIM, since srsepc reads it only as it starts.

    srsepc never takes back a dynamic address, so each SIM has a fixed one if there are enough.
    """
    sims = sorted(cell.subscribers.items())
    subnet, fixed = cell.subscriber_subnet, len(sims) <= _FIXED_ADDRESSES
    return "".join(
        f"{name},{_card(sim)},{subnet[host] if fixed else 'dynamic'}\n"
        for host, (name, sim) in enumerate(sims, 2)
    )


def unknown_sims(cell: LteCell, slicing: Slicing, epc: Process) -> list[str]:
    """The subscribers that a cell must serve, and that are new or changed since `epc` started."""
    known = {",".join(line.split(",")[1:-1]) for line in epc.files[_SIM_LIST].splitlines()}
    sims = {n: cell.subscribers[n] for part in slicing.slices for n in part.subscribers}
    return sorted(
        name
        for name, sim in sims.items()
        if sim.cluster in (None, cell.machine.cluster) and _card(sim) not in known
    )


def _card(sim: Subscriber) -> str:
    """The columns between a SIM's name and its address."""
    key, operator_key = sim.secrets
    operator = f"{sim.operator_kind},{operator_key}"
    return ",".join([sim.algorithm, sim.imsi, key, operator, sim.amf, sim.sqn, sim.qci])


def _enb(cell: LteCell) -> Process:
    masks = cell.unit("masks").name
    argv: tuple[str, ...] = (*LINE_BUFFERED, cell.settings.srsenb, "enb.conf")
    period, ports = reports.PERIOD_SECONDS, _enb_ports(cell)
    texts = rendered(cell, "enb.conf", period=period, device_args=device_args, ports=ports)
    texts |= rendered(cell, "sib.conf", "rr.conf", "bearers.conf")
    texts |= program_files(__package__, "probe")
    brokers = [cell.unit("broker")] if cell.radio.virtual else []
    if cell.settings.enforced:
        argv = cell.host_program("redirect_scope", f"../{masks}", *argv)
        texts |= rendered(cell, SCOPE_SETTINGS) | program_files(__package__, "redirect_scope")
        texts |= dict.fromkeys(["scope/config/", "scope/metrics/csv/", "scope/metrics/log/"], "")
    enb = replace(
        cell.process("enb", "srsenb", *argv),
        stage=2,
        note={"masks": masks, "epc": cell.unit("epc").name, "prb": cell.settings.prb},
        files=texts,
        kept=True,
        claims=cell.radio.claims,
        # A ZeroMQ radio would wait for ever for the answer of a broker that has gone.
        restarts_with=(cell.unit("epc"), *brokers),
        health=health.enb(cell),
        watch=(*reports.WATCHED, *(CLOCK.format(each.name) for each in brokers)),
        trim=("scope/metrics/csv/*", "scope/metrics/log/*"),
    )
    if cell.radio.virtual:
        return enb
    return usrp_use(cell.machine, cell.radio, cell.settings).checked(enb)


def virtual_units(
    cell: LteCell,
    enb: Process,
    slicing: Slicing,
    requests: Mapping[str, LteSlice],
    running: Mapping[UnitId, Process],
) -> Iterator[Process]:
    """A virtual cell's broker, a UE for each of its subscribers, and their downloads."""
    virtual = VirtualCell(cell, enb, enb.stage)
    rate = BANDWIDTHS[cell.settings.prb].sample_rate
    yield virtual.broker(_enb_ports(cell), rate, _BATCH_SECONDS)
    ues = []
    for name, part in sorted(slicing.phones.items()):
        sim, namespace = cell.subscribers[name], ue_network(cell, name).namespace
        context = {"subscriber": sim, "namespace": namespace, "ports": ue_ports(cell, sim.imsi)}
        conf = rendered(cell, "ue.conf", **context)["ue.conf"]
        ues.append(virtual.ue(name, Share(part.slice, 0), part.number, conf, health.UE, MEMORY.ue))
    yield from virtual.with_traffic(ues, requests, running)


def _enb_ports(cell: LteCell) -> tuple[str, str]:
    """The ZeroMQ tx_port and rx_port of a virtual cell's eNB."""
    return f"ipc://@{cell.label('sledge-enb')}", f"ipc://@{cell.label('sledge-ue')}"


def rendered(cell: LteCell, *paths: str, **context: object) -> dict[str, str]:
    context |= {"cell": cell, "lte": cell.settings, "bandwidth": BANDWIDTHS[cell.settings.prb]}
    return {path: render(_TEMPLATES / f"{path.rpartition('/')[2]}.j2", **context) for path in paths}
