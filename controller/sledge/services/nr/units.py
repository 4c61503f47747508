"""Build all the units of a cell. Its core, gNB and agent start, restart and stop as one.

None of their settings depends on a slice or a SIM. Those are in the policy unit alone, so no tenant
can restart the cell.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from sledge.hosts import Command, Files, Process, Share, Unit, UnitId
from sledge.services.cellular.network import ue_network
from sledge.services.cellular.virtual import VirtualCell, file_server, ue_ports
from sledge.services.host_programs import program_files, render
from sledge.services.nr import core, gnb, health
from sledge.services.nr.costs import MEMORY
from sledge.services.nr.policy import POOL, Policy
from sledge.services.nr.programs.files import POLICY, STATUS
from sledge.services.nr.settings import NrCell, NrSlice

PARTS = ("db", *core.FUNCTIONS, "gnb", "agent")

_BATCH_SECONDS = 0.0005  # the gNB transmits 1 ms ahead of what it has received
_UE_CONF = Path(__file__).with_name("templates") / "ue.conf.j2"
# Waits until the agent's status has the policy's digest. It does not wait for an agent that is
# absent, silent or broken: the cell's health reports that, and waiting would delay the repair.
_ACKNOWLEDGED = """
digest=$(sha256sum < "$1" | cut -c -64)
until grep -qs -e "$digest" -e '"broken": true' "$2"; do
    [ "$(find "$2" -mmin -0.5 2> /dev/null)" ] || exit 0
    sleep 0.1
done
"""
# srsue must be told where the gNB has put its synchronisation signal.
_WITH_SSB = """
ssb=$(sed -n 's/.* dl_ssb_arfcn=\\([0-9]*\\).*/\\1/p' "$0")
exec "$@" --rat.nr.ssb_nr_arfcn="$ssb"
"""


def cell_units(
    cell: NrCell, policy: Policy, requests: Mapping[str, NrSlice], running: Mapping[UnitId, Process]
) -> Iterator[Unit]:
    yield policy.stored_in(_policy_unit(cell))
    database, station, agent = core.database(cell), gnb.gnb(cell), _agent(cell)
    members = [database, *core.network_functions(cell), station, agent]
    if cell.radio.virtual:
        ssb = ("sh", "-c", _WITH_SSB, f"../{agent.name}/cell")
        virtual = VirtualCell(cell, station, agent.stage, (*gnb.WITHOUT_REAL_TIME, *ssb))
        rate = f"{gnb.sample_rate(cell):g}e6"
        members.append(virtual.broker(gnb.sample_ports(cell), rate, _BATCH_SECONDS))
        yield from virtual.with_traffic([*_ues(virtual, policy, rate)], requests, running)
    secrets = tuple(key for sim in cell.subscribers.values() for key in sim.secrets)
    for unit in members:
        others = tuple(other.id for other in members if other is not unit)
        may_log_keys = unit.name in (database.name, agent.name, cell.unit("udr").name)
        yield replace(unit, restarts_with=others, secrets=secrets if may_log_keys else ())
    if any(requests[part.slice].traffic != "none" for part in policy.slices):
        yield file_server(cell, database)


def _policy_unit(cell: NrCell) -> Files:
    status = f"../{cell.unit('agent').name}/{STATUS}"
    return Files(
        node=cell.node,
        name=cell.unit("policy").name,
        service="nr",
        group=cell.group,
        files={},
        acknowledgement=Command(("sh", "-c", _ACKNOWLEDGED, "sh", POLICY, status), timeout=180),
    )


def _agent(cell: NrCell) -> Process:
    nr, log = cell.settings, f"../{cell.unit('gnb').name}/log"
    settings = {
        "policy": f"../{cell.unit('policy').name}/{POLICY}",
        "log": log,
        "pool": POOL,
        "gnb": [str(cell.node_address), core.CONTROL_PORT],
        "plmn": nr.mcc + nr.mnc,
        "prbs": nr.channel.prbs,
        "database": core.DATABASE,
        "apn": nr.apn,
        "amf": [core.ADDRESSES["amf"], core.INFO_PORT, core.SERVICE_PORT],
    }
    programs = program_files(__package__, "agent", "core", "files", "gnb_log", "shares")
    return replace(
        cell.process("agent", "NR agent"),
        command=Command((*core.in_namespace(cell), *cell.host_program("agent")), root=True),
        stage=5,
        files={"agent.json": json.dumps(settings), **programs},
        # Keep the line that describes the cell, for UEs that start after the log was cut back.
        setup=(Command(("sh", "-c", 'grep "^Cell pci=" "$0" > cell', log)),),
        health=health.AGENT,
        watch=(STATUS,),
    )


def _ues(virtual: VirtualCell, policy: Policy, rate: str) -> Iterator[Process]:
    cell = virtual.cell
    for name, part in sorted(policy.phones.items()):
        subscriber = cell.subscribers[name]
        conf = render(
            _UE_CONF,
            nr=cell.settings,
            rate=rate,
            subscriber=subscriber,
            ports=ue_ports(cell, subscriber.imsi),
            namespace=ue_network(cell, name).namespace,
            netmask=cell.subnet.netmask,
        )
        yield virtual.ue(name, Share(part.slice, 0), part.sd, conf, health.UE, MEMORY.ue)
