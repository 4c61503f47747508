"""What a cell costs by default. A node's `collateral` overrides the costs in CPU and storage."""

from sledge.services.cellular.memory import VirtualMemory

GIPS_PER_BLOCK = 0.49
MEGABYTES_PER_BLOCK = 26.178
"""Both are from the Sl-EDGE paper's collateral matrix."""

IDLE_CORES = 0.55
"""An eNB works on every subframe, with data or without. Measured at 50 RBs, without UHD."""

MEMORY = VirtualMemory("lte", cell=2200, ue=1700)
"""Of srsenb with its EPC and broker, and of one srsue with its download."""
