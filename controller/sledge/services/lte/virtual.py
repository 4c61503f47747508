"""The units that only a virtual cell has: a sample broker, software UEs and their downloads.

A UE and its download are outside the cell's group, and hold an empty share of their own slice. So
their health, their logs and their restarts concern that slice alone.
"""

import glob
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import count

from sledge.hosts import Command, Process, Share, UnitId
from sledge.services.host_programs import program_files
from sledge.services.lte import health, reports
from sledge.services.lte.carrier import BANDWIDTHS
from sledge.services.lte.cell import Cell
from sledge.services.lte.costs import free_memory_check
from sledge.services.lte.network import ue_network
from sledge.services.lte.slicing import ScopeSlice, Slicing
from sledge.services.lte.units import LINE_BUFFERED, host_program, process, rendered

DOWNLOAD_PORT = 8650

_BATCH_SECONDS = 0.003  # srsenb transmits 4 ms ahead of what it has received
_FIRST_UE_STAGE = 3
_DOWNLOAD_STAGE = 1000  # after every UE, since traffic would slow their attaches down


def virtual_units(
    cell: Cell, slicing: Slicing, downloading: Collection[str], running: Mapping[UnitId, Process]
) -> Iterator[Process]:
    """The broker, a UE for each subscriber, and a download for each UE of a `downloading` slice.

    Each UE has a stage of its own, because UEs that start together collide in random access.
    """
    yield _broker(cell)
    ues = [_ue(cell, name, part) for name, part in sorted(slicing.phones.items())]
    stages = {ue.id: running[ue.id].stage for ue in ues if ue.id in running}
    free = (stage for stage in count(_FIRST_UE_STAGE) if stage not in stages.values())
    for ue in ues:
        yield replace(ue, stage=stages.get(ue.id) or next(free))
        if ue.shares[0].slice in downloading:
            yield _download(cell, ue)


def file_server(cell: Cell) -> Process:
    """The HTTP server from which software UEs and phones download an endless file."""
    argv = host_program(cell, "download", "serve", str(cell.node_address), str(DOWNLOAD_PORT))
    return replace(
        process(cell, "httpd"),
        program="file server",
        command=Command(argv),
        stage=2,
        files=program_files(__package__, "download"),
        restarts_with=(cell.unit("epc"),),  # the EPC's setup creates the address that it binds
        health=health.DOWNLOAD,
    )


def _broker(cell: Cell) -> Process:
    rate = BANDWIDTHS[cell.settings.prb].sample_rate
    options = f"--rate={rate}", f"--batch={_BATCH_SECONDS}"
    peers = f"../*/{glob.escape(_peer_file(cell))}"
    argv = host_program(cell, "broker", *options, *cell.sample_ports(), peers)
    return replace(
        process(cell, "broker"),
        program="sample broker",
        # Have malloc keep freed memory. Fetching new pages for each block costs a fifth of the CPU.
        command=Command(argv, env={"MALLOC_TOP_PAD_": str(16 << 20)}),
        stage=1,
        files=program_files(__package__, "broker", "radio", "zeromq"),
        restarts_with=(cell.unit("enb"),),
        health=health.BROKER,
        watch=(reports.CLOCK.format(cell.unit("broker").name),),
        trim=("clock",),
    )


def _peer_file(cell: Cell) -> str:
    """The file, in each UE's folder, that lists the UE as a peer of this cell's broker.

    It comes and goes with the UE's unit, so the broker needs no restart when the UEs change.
    """
    return f"{cell.unit('broker').name}.peer"


def _ue(cell: Cell, name: str, part: ScopeSlice) -> Process:
    subscriber, network = cell.settings.subscribers[name], ue_network(cell, name)
    broker = cell.unit("broker").name
    peer = " ".join([subscriber.imsi, *cell.sample_ports(subscriber.imsi)])
    ue = process(cell, "ue", *network.wrapper, *LINE_BUFFERED, cell.settings.srsue, "ue.conf")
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
        shares=(Share(part.slice, 0),),
        # The slice number is here so that a move to another slice restarts the UE. SCOPE moves a
        # UE only when it reconnects.
        note={
            "cell": cell.group,
            "subscriber": name,
            "imsi": subscriber.imsi,
            "number": part.number,
            "namespace": network.namespace,
        },
        files=rendered(cell, "ue.conf", subscriber=subscriber, namespace=network.namespace)
        | {_peer_file(cell): f"{peer}\n"},
        setup=(free_memory_check(cell.machine.python), make_home, *network.setup),
        teardown=network.teardown,
        restarts_with=(cell.unit("enb"),),
        health=health.UE,
        watch=(reports.HEARD.format(broker, subscriber.imsi),),
        secrets=subscriber.secrets,
    )


def _download(cell: Cell, ue: Process) -> Process:
    argv = host_program(cell, "download", "fetch", str(cell.node_address), str(DOWNLOAD_PORT))
    return Process(
        node=cell.node,
        name=f"download-{ue.note['subscriber']}",
        service="lte",
        shares=ue.shares,
        program="download",
        command=Command(("ip", "netns", "exec", ue.note["namespace"], *argv), root=True),
        cpus=ue.cpus,
        stage=_DOWNLOAD_STAGE,
        files=program_files(__package__, "download"),
        restarts_with=(ue.id,),
        health=health.DOWNLOAD,
    )
