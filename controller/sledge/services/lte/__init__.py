"""The lte service: an srsLTE cell on each radio, divided among slices by SCOPE's RB masks."""

from sledge.services.lte.service import Lte

__all__ = ["Lte"]
