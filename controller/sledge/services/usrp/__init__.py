"""What the services that drive a USRP share: finding it, checking it, and its usual failures."""

from sledge.services.usrp.use import Carrier, UsrpUse, device_args, selector

__all__ = ["Carrier", "UsrpUse", "device_args", "selector"]
