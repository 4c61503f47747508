"""The unit of a cell's gNB, and its settings."""

from dataclasses import replace
from ipaddress import IPv4Address
from typing import Any

import yaml

from sledge.hosts import Process
from sledge.services.cellular.cell import LINE_BUFFERED
from sledge.services.cellular.clock import CLOCK
from sledge.services.cellular.network import as_root
from sledge.services.nr import health
from sledge.services.nr.core import CONTROL_PORT
from sledge.services.nr.gnb_options import nested
from sledge.services.nr.policy import POOL, SEATS
from sledge.services.nr.programs.files import SST
from sledge.services.nr.settings import NrCell, NrSection
from sledge.services.usrp import UsrpUse, device_args
from sledge.testbed import Node, Radio

WITHOUT_REAL_TIME = ("prlimit", "--rtprio=0", "setpriv", "--bounding-set=-sys_nice")
"""For programs on a virtual radio. The gNB polls it without a pause, and would starve the host."""

_REPORT_MILLISECONDS = 250
_WITHOUT_INPUT = ("sh", "-c", 'exec "$@" < /dev/null', "sh")


def gnb(cell: NrCell) -> Process:
    """The gNB runs in the node's own namespace, where its USRP is.

    Its control port has no password, so a rule refuses all that is not from the core's namespace.
    """
    argv = (*_WITHOUT_INPUT, *LINE_BUFFERED, cell.settings.gnb, "-c", "gnb.yaml")
    port = f"-d {cell.node_address} -p tcp --dport {CONTROL_PORT}"
    rule = f"INPUT {port} ! -i {cell.label('nr')} -j REJECT --reject-with tcp-reset"
    virtual = cell.radio.virtual
    unit = replace(
        cell.process("gnb", "gnb", *(WITHOUT_REAL_TIME if virtual else ()), *argv),
        stage=4,
        files={"gnb.yaml": yaml.safe_dump(_settings(cell), sort_keys=False)},
        setup=as_root(f"iptables -w -I {rule}"),
        teardown=as_root(f"iptables -w -D {rule}"),
        claims=cell.radio.claims,
        health=health.gnb(cell, CONTROL_PORT),
        watch=(CLOCK.format(cell.unit("broker").name),) if virtual else (),
    )
    return unit if virtual else usrp_use(cell.machine, cell.radio, cell.settings).checked(unit)


def usrp_use(node: Node, radio: Radio, settings: NrSection) -> UsrpUse:
    return UsrpUse(
        service="nr",
        radio=radio,
        carriers=[carrier for _, carrier in settings.carriers()],
        python=node.python,
        environment=settings.environment,
        root=True,
        libraries=("sh", "-c", 'ldd "$(command -v -- "$1")"', "sh", settings.gnb),
        arguments=settings.device_args,
    )


def sample_ports(cell: NrCell) -> tuple[str, str]:
    """A virtual gNB's tx_port and rx_port. It takes only TCP, so each cell has its own address."""
    address = IPv4Address(b"\x7f" + cell.node_address.packed[1:])
    return f"tcp://{address}:2000", f"tcp://{address}:2001"


def sample_rate(cell: NrCell) -> float:
    """In millions of samples a second."""
    megahertz = int(cell.settings.channel.megahertz)
    return cell.radio.usrp.nr_sample_rates[megahertz] if cell.radio.usrp else 1.152 * megahertz


def _settings(cell: NrCell) -> dict[str, Any]:
    nr, channel, node = cell.settings, cell.settings.channel, str(cell.node_address)
    plmn, gains = nr.mcc + nr.mnc, nr.gains(cell.radio)
    # Both lists have the whole pool, since a slice that the scheduler lacks would have no cap.
    # The file cannot give a slice 0%. The agent does that as its first step.
    slices = [{"sst": SST, "sd": sd} for sd in POOL]
    caps = {"min_prb_policy_ratio": 0, "max_prb_policy_ratio": 1}
    area = {"tac": cell.id, "plmn_list": [{"plmn": plmn, "tai_slice_support_list": slices}]}
    options = {
        "gnb_id": cell.id,
        "cu_cp.amf.addrs": str(cell.core_address),
        "cu_cp.amf.bind_addrs": node,
        "cu_cp.amf.supported_tracking_areas": [area],
        "cu_up.ngu.socket": [{"bind_addr": node}],
        "ru_sdr.srate": round(sample_rate(cell), 2),
        "ru_sdr.tx_gain": gains.tx,
        "ru_sdr.rx_gain": gains.rx,
        "cell_cfg.band": nr.band,
        "cell_cfg.dl_arfcn": nr.arfcn,
        "cell_cfg.channel_bandwidth_MHz": int(channel.megahertz),
        "cell_cfg.common_scs": channel.spacing,
        "cell_cfg.plmn": plmn,
        "cell_cfg.tac": cell.id,
        "cell_cfg.pci": cell.pci,
        "cell_cfg.slicing": [each | {"sched_cfg": dict(caps)} for each in slices],
        "remote_control.enabled": True,
        "remote_control.bind_addr": node,
        "remote_control.port": CONTROL_PORT,
        "metrics.enable_log": True,
        "metrics.periodicity.du_report_period": _REPORT_MILLISECONDS,
        "log.filename": "stdout",  # a file of its own would be buffered
        "log.all_level": "warning",
        "log.rrc_level": "info",  # these two tell which UE an RNTI is
        "log.ngap_level": "info",
        **(_virtual_radio(cell) if cell.radio.virtual else _usrp(cell)),
        **(_for_srsue(nr) if cell.radio.virtual or nr.for_srsue else {}),
    }
    return nested({**options, **nr.options})


def _usrp(cell: NrCell) -> dict[str, Any]:
    """OCUDU itself chooses an X310's master clock and frame sizes."""
    radio = cell.radio
    arguments = [device_args(radio), cell.settings.device_args]
    options = {"ru_sdr.device_driver": "uhd"}
    if radio.usrp and radio.usrp.usb:  # as in OCUDU's examples for the B200
        arguments.insert(1, "num_recv_frames=64,num_send_frames=64")
        options["ru_sdr.otw_format"] = "sc12"
    if radio.clock != "internal":
        options |= {"ru_sdr.clock": radio.clock, "ru_sdr.sync": radio.clock}
    return options | {"ru_sdr.device_args": ",".join(filter(None, arguments))}


def _virtual_radio(cell: NrCell) -> dict[str, Any]:
    return {
        "ru_sdr.device_driver": "zmq",
        "ru_sdr.device_args": "tx_port={},rx_port={}".format(*sample_ports(cell)),
        "expert_execution.threads.main_pool.nof_threads": 8,  # fewer wait for each other for ever
        "expert_execution.threads.main_pool.backoff_period": 400,
        "expert_execution.threads.upper_phy.max_pusch_and_srs_concurrency": 1,
        "buffer_pool.nof_segments": 131072,  # the default takes 2.6 GB
    }


def _for_srsue(nr: NrSection) -> dict[str, Any]:
    return {
        "cu_cp.inactivity_timer": 7200,  # srsue cannot be paged
        "cell_cfg.pdcch.common.ss0_index": 0,
        "cell_cfg.pdcch.common.coreset0_index": 6 if nr.channel.megahertz == 10 else 12,
        "cell_cfg.pdcch.dedicated.ss2_type": "common",
        "cell_cfg.pdcch.dedicated.dci_format_0_1_and_1_1": False,
        # With the default of two grants in a slot, three busy UEs would not get their shares.
        "cell_cfg.pdcch.dedicated.ss2_n_candidates": [0, SEATS, 0, 0, 0],
        "cell_cfg.pdcch.dedicated.coreset1_duration": 2,
        "cell_cfg.prach.prach_config_index": 1,
        "cell_cfg.prach.total_nof_ra_preambles": 64,
        "cell_cfg.prach.nof_cb_preambles_per_ssb": 64,
        "cell_cfg.pdsch.mcs_table": "qam64",
        "cell_cfg.pusch.mcs_table": "qam64",
    }
