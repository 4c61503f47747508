"""What the services that drive a USRP share: finding it, checking it, and its usual failures."""

from sledge.services.usrp.programs.check_radio import PROBE_FILE
from sledge.services.usrp.use import Carrier, UsrpUse, device_args, selector

__all__ = ["PROBE_FILE", "Carrier", "UsrpUse", "device_args", "selector"]
