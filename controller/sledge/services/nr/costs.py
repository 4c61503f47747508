"""What a cell costs by default. A node's `collateral` overrides the costs in CPU and storage."""

from sledge.services.cellular.memory import VirtualMemory

IDLE_CORES = 1.1
CORES_PER_BLOCK = 0.043
"""Both were measured by benchmarks/nr_cell.py, at 52 RBs and without UHD."""

MEMORY = VirtualMemory("nr", cell=1500, ue=850)
"""Of the gNB with its core, database and broker, and of one srsue with its traffic."""
