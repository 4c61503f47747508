"""The default CPU and storage costs of a cell. A node's `collateral` overrides them."""

GIPS_PER_BLOCK = 0.49
MEGABYTES_PER_BLOCK = 26.178
"""Both are from the Sl-EDGE paper's collateral matrix."""

IDLE_CORES = 0.55
"""An eNB works on every subframe, with data or without. Measured at 50 RBs, without UHD."""

CELL_MEGABYTES = 2200
SOFTWARE_UE_MEGABYTES = 1700
"""The resident memory of srsenb with its EPC and broker, and of one srsue with its download."""
