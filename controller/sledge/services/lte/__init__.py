"""lte: a cell of srsLTE on each radio, whose resource blocks SCOPE's masks divide."""

from sledge.services.lte.service import Lte

__all__ = ["Lte"]
