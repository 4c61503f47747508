"""Find GNU Radio's WiFi modules. Run alone, it tells whether the named ones can be imported."""

from __future__ import annotations

import importlib
import os
import sys


def extend_path(folder: str | None) -> None:
    """Let Python find wifi_phy_hier: in `folder`, or wherever `grcc -u` puts it."""
    state = os.environ.get("XDG_STATE_HOME", "~/.local/state")
    usual = [
        os.environ.get("GRC_HIER_PATH"),
        os.environ.get("GR_STATE_PATH"),
        f"{state}/gnuradio",
        "~/.grc_gnuradio",
    ]
    if folder:
        sys.path.insert(0, os.path.expanduser(folder))
    sys.path += [os.path.expanduser(place) for place in usual if place]


if __name__ == "__main__":
    extend_path(sys.argv[1])
    for module in sys.argv[2:]:
        importlib.import_module(module)
