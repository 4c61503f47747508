"""The units of a virtual cell, which are a sample broker and software UEs, and of test traffic.

A UE and its traffic are outside the cell's group, and hold an empty share of their own slice. So
their health, their logs and their restarts concern that slice alone.
"""

import glob
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from sledge.hosts import Command, Health, Process, Share, Sign, Symptom, UnitId
from sledge.services.cellular.cell import LINE_BUFFERED, Cell
from sledge.services.cellular.clock import CLOCK, HEARD
from sledge.services.cellular.memory import free_memory_check
from sledge.services.cellular.network import ue_network
from sledge.services.cellular.settings import CellSlice
from sledge.services.host_programs import program_files

DOWNLOAD_PORT = 8650
NO_TUN = Symptom(r"Failed to setup/configure GW interface", "It needs /dev/net/tun and NET_ADMIN.")

_TRAFFIC_STAGE = 1000  # after every UE, since traffic would slow their attaches down
_TRAFFIC_HEALTH = Health(signs=(Sign(r"Ready\."),), settle=0)
_CLIENTS = {"download": "fetch", "upload": "send"}


@dataclass(frozen=True)
class VirtualCell:
    """A cell whose base station has a ZeroMQ radio."""

    cell: Cell[Any]
    station: Process
    """The eNB or gNB."""
    ready_stage: int
    """The stage after which UEs can attach."""
    ue_wrapper: tuple[str, ...] = ()
    """What goes before srsue on its command line."""

    def broker(self, ports: tuple[str, str], rate: str, batch: float) -> Process:
        """The sample broker. programs/broker.py describes the arguments."""
        cell, peers = self.cell, f"../*/{glob.escape(self._peer_file)}"
        argv = cell.host_program("broker", f"--rate={rate}", f"--batch={batch}", *ports, peers)
        return replace(
            cell.process("broker", "sample broker"),
            # Have malloc keep freed memory. New pages for each block cost a fifth of the CPU.
            command=Command(argv, env={"MALLOC_TOP_PAD_": str(16 << 20)}),
            stage=self.station.stage - 1,
            files=program_files(__package__, "broker", "radio", "zeromq"),
            restarts_with=(self.station.id,),
            health=Health(signs=(Sign("The broker is listening"),), settle=0),
            watch=(CLOCK.format(cell.unit("broker").name),),
            trim=("clock",),
        )

    @property
    def _peer_file(self) -> str:
        """The file, in each UE's folder, that lists the UE as a peer of this cell's broker.

        It comes and goes with the UE's unit, so the broker needs no restart when the UEs change.
        """
        return f"{self.cell.unit('broker').name}.peer"

    def ue(
        self, name: str, share: Share, number: int, conf: str, health: Health, megabytes: int
    ) -> Process:
        """A subscriber's srsue, with `conf` as its settings.

        `number` is what the base station calls its slice. A change of it restarts the UE, so that
        a move to another slice takes effect at once.
        """
        cell = self.cell
        subscriber, network = cell.subscribers[name], ue_network(cell, name)
        peer = " ".join([subscriber.imsi, *ue_ports(cell, subscriber.imsi)])
        argv = (*network.wrapper, *self.ue_wrapper, *LINE_BUFFERED, cell.settings.srsue, "ue.conf")
        ue = cell.process("ue", "srsue", *argv)
        # srsue gets a $HOME of its own. Each program saves its FFT plans there as it stops, and the
        # eNB, which stops last, would overwrite the plans that took srsue a minute to make.
        given_home = ue.command.env.get("HOME")
        home = f"{given_home or 'kept'}/srsue"
        make_home = Command(("sh", "-c", 'mkdir -p -- "$0"', home), root=bool(given_home))
        return replace(
            ue,
            command=replace(ue.command, env={**ue.command.env, "HOME": home}),
            kept=True,
            name=f"ue-{name}",
            group=None,
            shares=(share,),
            note={
                "cell": cell.group,
                "subscriber": name,
                "imsi": subscriber.imsi,
                "number": number,
                "namespace": network.namespace,
            },
            files={"ue.conf": conf, self._peer_file: f"{peer}\n"},
            setup=(free_memory_check(cell.machine.python, megabytes), make_home, *network.setup),
            teardown=network.teardown,
            restarts_with=(self.station.id,),
            health=health,
            watch=(HEARD.format(cell.unit("broker").name, subscriber.imsi),),
            secrets=subscriber.secrets,
        )

    def with_traffic(
        self,
        ues: Sequence[Process],
        requests: Mapping[str, CellSlice],
        running: Mapping[UnitId, Process],
    ) -> Iterator[Process]:
        """The UEs, and the traffic that their slices ask for.

        Each UE has a stage of its own, because UEs that start together collide in random access.
        """
        stages = {ue.id: running[ue.id].stage for ue in ues if ue.id in running}
        free = (stage for stage in count(self.ready_stage + 1) if stage not in stages.values())
        for ue in ues:
            kept = stages.get(ue.id, 0)
            yield replace(ue, stage=kept if kept > self.ready_stage else next(free))
            if (traffic := requests[ue.shares[0].slice].traffic) != "none":
                yield self._traffic(ue, traffic)

    def _traffic(self, ue: Process, kind: str) -> Process:
        cell = self.cell
        server = str(cell.node_address), str(DOWNLOAD_PORT)
        argv = cell.host_program("download", _CLIENTS[kind], *server)
        return Process(
            node=cell.node,
            name=f"{kind}-{ue.note['subscriber']}",
            service=cell.service,
            shares=ue.shares,
            program=kind,
            command=Command(("ip", "netns", "exec", ue.note["namespace"], *argv), root=True),
            cpus=ue.cpus,
            stage=_TRAFFIC_STAGE,
            files=program_files(__package__, "download"),
            restarts_with=(ue.id,),
            health=_TRAFFIC_HEALTH,
        )


def ue_ports(cell: Cell[Any], imsi: str) -> tuple[str, str]:
    """The ZeroMQ tx_port and rx_port of a software UE.

    They are abstract sockets, which need no free TCP port and no path short enough to bind.
    """
    stem = f"ipc://@{cell.label('sledge-ue')}-{imsi}"
    return f"{stem}-up", f"{stem}-down"


def file_server(cell: Cell[Any], core: Process) -> Process:
    """The HTTP server that sends software UEs and phones an endless file, or takes one.

    `core` is the unit whose setup creates the address that it binds.
    """
    argv = cell.host_program("download", "serve", str(cell.node_address), str(DOWNLOAD_PORT))
    return replace(
        cell.process("httpd", "file server"),
        command=Command(argv),
        stage=core.stage + 1,
        files=program_files(__package__, "download"),
        restarts_with=(core.id,),
        health=_TRAFFIC_HEALTH,
    )
