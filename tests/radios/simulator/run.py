"""Run UHD's simulator of a USRP, under the Python that has python3-uhd. It listens everywhere.

Its folder has `simulator.ini`. While a file `reference` is there, the radio has a reference clock.
With a file `outdated`, its software is older than any UHD accepts.
"""

# ruff: noqa: E402

import sys
from pathlib import Path
from unittest.mock import MagicMock

# Only a real radio has this compiled module. The simulator uses it for logging alone.
sys.modules["usrp_mpm.libpyusrp_periphs"] = MagicMock()

import pyroute2
import usrp_mpm
from usrp_mpm import periph_manager, rpc_server
from usrp_mpm.mpmtypes import MPM_RPC_PORT, SharedState
from usrp_mpm.sys_utils import net


class Routes(pyroute2.IPRoute):
    """The simulator passes a list of links, where Debian's pyroute2 takes them one by one."""

    def get_links(self, *links, **keys):
        listed = links and isinstance(links[0], list)
        return super().get_links(*(links[0] if listed else links), **keys)


class Radio(periph_manager.periph_manager):
    mboard_sensor_callback_map = {"ref_locked": "get_ref_locked"}

    @rpc_server.no_claim
    def get_device_info(self):
        return {key: str(value) for key, value in super().get_device_info().items()}

    def get_ref_locked(self):
        locked = str(Path("reference").exists()).lower()
        return {"name": "ref_locked", "type": "BOOLEAN", "unit": locked, "value": locked}


net.IPRoute, periph_manager.periph_manager = Routes, Radio
if Path("outdated").exists():
    rpc_server.MPM_COMPAT_NUM = (1, 0)
usrp_mpm.get_main_logger(use_console=True, use_journal=False)
state = SharedState()
processes = (
    usrp_mpm.spawn_rpc_process(MPM_RPC_PORT, state, {"config": "simulator.ini"}),
    usrp_mpm.spawn_discovery_process(state, "0.0.0.0"),
)
processes[0].join()
